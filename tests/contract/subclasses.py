"""Any model as an instance of a subclass with a `step` of its own."""

import dataclasses


class StepRan(Exception):
    pass


def with_step(model, wrapper):
    """`model`, but its step is `wrapper(the model's own step, state, x)`."""

    class Subclass(type(model)):
        def step(self, state, x):
            return wrapper(super().step, state, x)

    copy = object.__new__(Subclass)
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, getattr(model, field.name))
    return copy


def raising(model):
    """`model`, but its step raises `StepRan`, which a test then sees without compiling."""

    def stop(*_):
        raise StepRan

    return with_step(model, stop)
