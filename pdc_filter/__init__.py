"""An inline IEEE C37.118.2 filter that rebuilds lost and flagged synchrophasor data."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdc_filter.notebook import impute, read
else:

    def __getattr__(name: str) -> object:
        """These need pandas, which is optional and slow to import."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from pdc_filter import notebook

        return getattr(notebook, name)


__all__ = ["impute", "read"]
