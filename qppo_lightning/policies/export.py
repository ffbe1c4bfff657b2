"""A policy as an ONNX graph, with the scaling and the action mapping inside."""

import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from qppo_lightning.envs.spaces import choice_counts, leaves, shape_of, split_actions
from qppo_lightning.errors import InputError
from qppo_lightning.io.files import write_atomically
from qppo_lightning.policies.policy import EXTRA_ARGUMENTS, Policy


class _Deterministic(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        parts = len(self.policy.encoder.leaves)
        inputs, base = (inputs[:-1], inputs[-1]) if self.policy.base_rule else (inputs, None)
        extras = [extra.unsqueeze(1) for extra in inputs[parts:]]
        mask = extras.pop()[:, 0] != 0 if self.policy.masked else None
        features = torch.cat([self.policy.encoder(*inputs[:parts]), *extras], 1)
        action = self.policy(features, mask, base_action=base)
        return split_actions(action, self.policy.action_space)


def output_names(policy: Policy) -> list[str]:
    """`action`, or a name for each part of a Tuple or a Dict."""
    return ["_".join(["action", *map(str, keys)]) for keys, _ in leaves(policy.action_space)]


def export_onnx(policy: Policy, path: Path) -> dict[str, list[int | str]]:
    """Write the deterministic policy, and return the shape of each float32 input by name."""
    if policy.network.recurrent:
        policy.check_self_contained("An ONNX file")
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError('Export needs the onnx extra. In the checkout: pip install ".[onnx]"')
    shapes = {
        "_".join(["observation", *map(str, keys)]): shape_of(leaf)
        for keys, leaf in policy.encoder.leaves
    }
    shapes.update({EXTRA_ARGUMENTS[name]: () for name in policy.extras})
    if policy.masked:
        shapes["action_mask"] = (sum(choice_counts(policy.action_space)),)
    if policy.base_rule:  # a rule is code, so its action comes from outside
        shapes["base_action"] = tuple(policy.head.shape)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            _Deterministic(policy).eval(),
            ([torch.zeros(2, *shape) for shape in shapes.values()],),
            input_names=list(shapes),
            output_names=output_names(policy),
            dynamic_shapes=([{0: "batch"} for _ in shapes],),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:  # these hold stack traces with the exporting machine's paths
        del node.metadata_props[:]
    write_atomically(path, model.SerializeToString())
    return {name: ["batch", *shape] for name, shape in shapes.items()}
