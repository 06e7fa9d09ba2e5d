"""The default method, `blend`, and its two parts: `adaptive` and a bridge (`melding`)."""
