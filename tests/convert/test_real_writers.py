"""Checkpoints written by the libraries themselves."""

import copy
from argparse import Namespace

import pytest
import torch
from mmengine import Config
from mmengine.model import BaseModel
from mmengine.runner import Runner

from locodet import UserError
from locodet.convert import convert, describe
from tests.convert.support import IMAGE, in_mmdet, outputs_of, small, torchvision_network
from tests.support import randomise_norms


def assert_same_outputs(source, expected, **options):
    meta = convert(source, source.with_name("b.pth"), overwrite=True, **options)
    torch.testing.assert_close(list(in_mmdet(source.with_name("b.pth"))(IMAGE)), expected)
    return meta


def test_timm(tmp_path):
    import timm
    from timm.utils import CheckpointSaver, ModelEmaV3

    model = randomise_norms(timm.create_model("resnet18"))
    average = ModelEmaV3(model)
    expected = outputs_of(randomise_norms(average.module).eval())
    optimizer = torch.optim.SGD(model.parameters())
    saver = CheckpointSaver(
        model, optimizer, Namespace(model="resnet18"), average, checkpoint_dir=str(tmp_path)
    )
    saver.save_checkpoint(epoch=0, metric=1.0)
    assert_same_outputs(tmp_path / "last.pth.tar", expected)

    timm.models._hub.save_for_hf(average.module, tmp_path, safe_serialization=True)
    assert_same_outputs(tmp_path / "model.safetensors", expected)


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("test_vit", "Vision Transformer"),
        ("test_convnext", "ConvNeXt"),
        ("resnet18d", "deep stem"),
        ("seresnet18", "squeeze-and-excitation"),
    ],
)
def test_timms_other_networks_are_named(tmp_path, name, description):
    import timm

    torch.save(timm.create_model(name).state_dict(), tmp_path / "a.pth")
    with pytest.raises(UserError, match=f"looks like .*{description}"):
        convert(tmp_path / "a.pth", tmp_path / "b.pth")


@pytest.mark.filterwarnings("ignore")
def test_lightning_with_a_backbone_by_index(tmp_path):
    import pytorch_lightning as lightning

    network = torchvision_network("resnet18")

    class MoCo(lightning.LightningModule):
        def __init__(self, options):
            super().__init__()
            self.save_hyperparameters()
            backbone = torch.nn.Sequential(*list(network.children())[:-1])
            self.backbone_momentum = randomise_norms(copy.deepcopy(backbone))
            self.backbone = backbone

        def training_step(self, batch):
            return self.backbone(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.backbone.parameters(), 0.01, momentum=0.9)

    trainer = lightning.Trainer("cpu", max_steps=1, logger=False, default_root_dir=tmp_path)
    trainer.fit(MoCo({"args": Namespace(lr=0.01)}), torch.utils.data.DataLoader(IMAGE, 2))
    assert_same_outputs(next(tmp_path.glob("*/*.ckpt")), outputs_of(network.eval()))


def test_mmengine_with_a_caffe_style_network_and_its_config(tmp_path):
    from mmdet.models import ResNet

    class Twins(BaseModel):
        def __init__(self):
            super().__init__()
            self.encoder_k = torch.nn.Sequential(ResNet(50, base_channels=4))
            self.backbone = ResNet(50, base_channels=4, style="caffe")

        def forward(self, inputs, mode):
            return {"loss": self.encoder_k(inputs)[-1].mean()}

    model = Twins()
    model.backbone.load_state_dict(small(0, depth=50))
    preprocessor = dict(mean=[100.0, 110.0, 120.0], std=[1.0, 2.0, 3.0], bgr_to_rgb=False)
    cfg = Config(dict(model=dict(backbone=dict(style="caffe"), data_preprocessor=preprocessor)))
    Runner(
        model,
        str(tmp_path),
        train_dataloader=torch.utils.data.DataLoader([{"inputs": IMAGE[0]}]),
        train_cfg=dict(by_epoch=True, max_epochs=1),
        optim_wrapper=dict(optimizer=dict(type="SGD", lr=0.01)),
        cfg=cfg,
        experiment_name="twins",
        log_level="ERROR",
    ).train()

    assert "HistoryBuffer" in describe(tmp_path / "epoch_1.pth")
    meta = assert_same_outputs(tmp_path / "epoch_1.pth", list(model.eval().backbone(IMAGE)))
    assert (meta["mean"], meta["std"]) == (preprocessor["mean"], preprocessor["std"])
    assert (meta["channel_order"], meta["assumed"]) == ("bgr", [])
