import numpy as np

from models_store import Artifact


def artifact(mark=0):
    return Artifact({"first": np.full(1000, mark), "second.part": np.eye(3)}, {"mark": mark})


def register(registry, n=1, model="m"):
    return [registry.register(model, artifact(mark)) for mark in range(n)]
