"""How large a plan or a table may be. Each bound is far above real use."""

MAX_PLAN_CHARACTERS = 1_000_000
MAX_PLAN_LINES = 10_000
MAX_LINE_CHARACTERS = 1_000
"""Not counting a comment."""
MAX_NESTING = 16
MAX_ENDINGS = 16
"""Of one step or loop."""
MAX_PASSES = 1_000_000_000
MAX_TABLE_ROWS = 1_000_000
MAX_PLAN_ROWS = 2_000_000
"""Over all the different tables and drive cycles of one plan."""
MAX_AMOUNT = 1e9
"""Of any quantity, in its SI unit."""
MIN_DURATION_S = 0.001
MAX_DURATION_S = 3650 * 86400.0
MAX_PERIOD_S = 86400.0
