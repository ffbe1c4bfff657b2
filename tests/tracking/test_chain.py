from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.tracking.chain import Chain
from tests.helpers import fit


def test_a_chain_is_called_as_lightning_would_call_its_members():
    class Early(Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
            heard.append((type(self), len(outputs["returns"]), batch_idx))

    class Late(Early):
        def on_after_backward(self, trainer, module):
            heard.append("backward")

    records = []
    for callbacks in ([Early(), Late()], [Chain([Early(), Late()])]):
        records.append(heard := [])
        fit(qppo.QPO("zero_mean", task=qppo.Task(episodes=512)), callbacks=callbacks)
    assert records[0] == records[1]
    assert records[0][:3] == ["backward", (Early, 256, 0), (Late, 256, 0)]
