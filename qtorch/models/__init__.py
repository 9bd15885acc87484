"""Ready networks."""

__all__: list[str] = []
