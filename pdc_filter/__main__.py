"""`python -m pdc_filter` is the `pdc-filter` command."""

from pdc_filter.cli import main

if __name__ == "__main__":
    main()
