"""The [tables] of a problem: functions of one or two arguments, given at points."""
