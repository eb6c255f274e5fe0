"""How many seeds a property test takes."""

from hypothesis import Phase, settings


def examples(count):
    """Take so many, or ten times as many under ``--hypothesis-profile=fresh``."""
    scaled = count * settings().max_examples // 100
    return settings(max_examples=scaled, phases=[Phase.explicit, Phase.generate])
