"""The layered engine: regressors that need wider numbers than the field's, or have categories."""
