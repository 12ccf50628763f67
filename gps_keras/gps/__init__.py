"""The paper's method. Read `sampling`, `buffer`, `scr` and `ncm`, in that order."""
