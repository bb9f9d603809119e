"""Finds a program of either grammar by its name, and hands it to the trial for that grammar."""

from benchmarks.soundness.programs import grammar, trial
from benchmarks.soundness.programs.models import grammar as model_grammar
from benchmarks.soundness.programs.models import trial as model_trial


def program(name):
    """The regression or the model of this name."""
    if name.startswith("m"):
        return model_grammar.model(int(name[1:]))
    return grammar.case(int(name))


def examine(case):
    """The `Outcome` of a regression or a model."""
    if isinstance(case, model_grammar.Model):
        return model_trial.examine(case)
    return trial.examine(case)
