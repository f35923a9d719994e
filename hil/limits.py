"""Sizes beyond which input is refused at once. docs/bench-file.md lists them for users."""

MAX_AXIS_ELEMENTS = 128
MAX_FACE_ELEMENTS = 4096
MAX_BEAMS_PER_AXIS = 128
MAX_CODEBOOK_WEIGHTS = 2**24  # narrow beams times elements
MAX_LISTED_BEAMS = 16_384  # in a flat codebook.file
MAX_FIXED_BEAMS = 2048  # on one face
MAX_BEAM_NUMBER = 2**31
MIN_WIDTH_DEG = 0.05
MAX_RESPONSES = 2**22  # directions times elements
MAX_SLOTS = 20_000_000
MAX_MEASURED_VALUES = 2**24  # steps times pairs of beams
MAX_SCAN_READINGS = 2**22  # pairs of beams times repeats
MAX_TRIALS = 10_000_000
MAX_POINTS = 1000  # of one sweep
MAX_PROBE_WEIGHTS = 2**24  # a face's calibration slots times its elements
MAX_TRACKING_STEPS = 1_000_000
MAX_STATES = 65_536
MAX_PATH_ELEMENTS = 2**21  # paths in one step times elements
MAX_BENCH_BYTES = 2**20
MAX_TABLE_BYTES = 32 * 2**20
MAX_FILE_BYTES = 128 * 2**20
MAX_MESSAGE_BYTES = 16 * 2**20
