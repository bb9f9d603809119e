"""Random choices, and the expansion of a grammar's rules by them."""

import re


class Chooser:
    """Draws from lists and from `rules`, and keeps the names of the rules that it has `used`."""

    def __init__(self, rules, rng):
        self.rules = rules
        self.rng = rng
        self.used = set()

    def __call__(self, options):
        return options[self.rng.integers(len(options))]

    def expanded(self, text):
        """Replaces each <Name> by one of its rules, the same throughout `text`. <Name2> is a second draw."""
        drawn = {}

        def replace(match):
            if match[0] not in drawn:
                self.used.add(match[1])
                drawn[match[0]] = self.expanded(self(self.rules[match[1]]))
            return drawn[match[0]]

        return re.sub(r"<([A-Za-z]+)2?>", replace, text)
