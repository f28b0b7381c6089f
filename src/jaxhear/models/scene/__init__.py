"""Several sources at several microphones. This goes beyond the log-power paper.

model.py is the generative model and its step. tracking.py infers the spatial covariances, with the
Wiener filters of spatial.py, and with recognition.py to tell whose each bin is. localisation.py
finds the talker's direction.
noise.py learns the noise at one microphone from a recording that also holds speech.
"""

from jaxhear.models.scene.model import SceneModel, SceneState, Separation

__all__ = ["SceneModel", "SceneState", "Separation"]
