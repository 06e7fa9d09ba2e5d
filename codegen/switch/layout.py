"""Operations and word offsets in the blob of a hidden Markov model of traffic flow patterns.

They match kg_switch_layout.h. A field is one state's map of one component of the velocity. The
blob's first words count the states and give Student's ν, the decimals, and a 2 × 2 rotation.
"""

ENGINE = 5
OBSERVE, END_FRAME, VELOCITY = 1, 2, 3  # operations, after RESTART

MAX_PATTERNS = 32  # as in kg_switch.h, where it sets the size of the state
CERTAIN = 1_000_000  # a probability of 1
STATES, FREEDOM, DECIMALS, AXES, START = 0, 1, 2, 3, 7  # words of the blob
STATE_BYTES, STACK_BYTES = 536, 640  # the most that the engine takes on the lx106


def offsets_at(states: int) -> int:
    """Where the fields' offsets begin: after the start probabilities and the transition matrix."""
    return START + states + states * states


def header_words(states: int) -> int:
    """Where the first field begins: after an offset for each of a state's two, and for the end."""
    return offsets_at(states) + 2 * states + 1
