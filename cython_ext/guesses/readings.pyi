class ErrorSource:
    TRUNCATION: int
    SLOPE_TRUNCATION: int
    CURVATURE: int
    RELAXATION: int
    NOISE: int
    ROUNDING: int
    BLUR: int
