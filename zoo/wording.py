"""Facts in words, so that the card, the plots and `prom info` say the same."""

from lightning_prom.models.description import Description


def measured_images(facts: Description) -> str:
    of_data = f"the validation images of {facts.data}" if facts.data else "its validation images"
    return facts.measured_on or of_data


def accuracy_in_words(facts: Description) -> str | None:
    """The figures, with all that is known about the images behind them.

    >>> accuracy_in_words(Description(accuracy=0.5, measured_count=2, chose_checkpoint=True))
    'top-1 50.00%, on its validation images (2 images, which also chose the checkpoint)'
    """
    if facts.accuracy is None:
        return None
    figures = f"top-1 {facts.accuracy:.2%}"
    if facts.accuracy_top5 is not None and (not facts.labels or len(facts.labels) > 5):
        figures += f", top-5 {facts.accuracy_top5:.2%}"
    count = facts.measured_count
    details = [f"{count:,} image{'s' * (count > 1)}"] if count else []
    if facts.chose_checkpoint is not None:
        verb = "also chose" if facts.chose_checkpoint else "did not choose"
        details.append(f"which {verb} the checkpoint")
    return f"{figures}, on {measured_images(facts)}" + f" ({', '.join(details)})" * bool(details)
