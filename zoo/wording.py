"""A model's accuracy in words, so that the card, the plots and `prom info` say the same."""

from lightning_prom.models.description import Description


def measured_images(description: Description) -> str:
    of_data = (
        f"the validation images of {description.data}"
        if description.data
        else "its validation images"
    )
    return description.measured_on or of_data


def accuracy_in_words(description: Description) -> str | None:
    """The figures, with all that is known about the images behind them.

    >>> accuracy_in_words(Description(accuracy=0.5, measured_count=2, chose_checkpoint=True))
    'top-1 50.00%, on its validation images (2 images, which also chose the checkpoint)'
    """
    if description.accuracy is None:
        return None
    figures = f"top-1 {description.accuracy:.2%}"
    if description.accuracy_top5 is not None and (
        not description.labels or len(description.labels) > 5
    ):
        figures += f", top-5 {description.accuracy_top5:.2%}"
    count = description.measured_count
    details = [f"{count:,} image{'s' * (count > 1)}"] if count else []
    if description.chose_checkpoint is not None:
        verb = "also chose" if description.chose_checkpoint else "did not choose"
        details.append(f"which {verb} the checkpoint")
    return f"{figures}, on {measured_images(description)}" + f" ({', '.join(details)})" * bool(
        details
    )
