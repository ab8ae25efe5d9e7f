"""``python -m benchmarks.anywhere``."""

from benchmarks.anywhere.measure import main

if __name__ == "__main__":
    main()
