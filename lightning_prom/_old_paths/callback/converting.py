class _LoadingHint:
    """A state-dict hook that only added advice for an error message."""

    def __call__(self, *_: object) -> None:
        pass
