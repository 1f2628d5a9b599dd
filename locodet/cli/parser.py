"""Every command's arguments, and the way from those to an exit status."""

import argparse
import io
import sys
from collections.abc import Callable, Sequence

from locodet import __version__
from locodet.cli import commands
from locodet.common.errors import RunError, UserError, message_of
from locodet.common.processes.memory import own_this_process, prefer_huge_pages
from locodet.results.tables.table import FORMATS


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    return key.strip(), value


def _layer(text: str) -> int | str:
    """The commands' functions check a list, and say what is wrong with it."""
    return text if "," in text else int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="loco",
        description="From a self-supervised checkpoint to a table of detection results.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"locodet {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(run: Callable[..., int | None], summary: str) -> Callable[..., argparse.Action]:
        sub = subparsers.add_parser(
            run.__name__.replace("_", "-"), help=summary, description=summary, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        return sub.add_argument

    pairs = dict(nargs="+", action="extend", type=_assignment, default=[], metavar="KEY=VALUE")

    layer = dict(
        type=_layer, metavar="N[,N...]", help="a ViT's block from 1, or up to four together"
    )

    def network_options(add: Callable[..., argparse.Action]) -> None:
        add("--arch", metavar="timm:NAME", help="the network, where the source does not say it")
        add("--layer", **layer)

    def groups_option(add: Callable[..., argparse.Action]) -> None:
        add(
            "--groups",
            metavar="PATTERN_OR_CSV",
            help="which images belong together, or none; default: by their names and content",
        )

    def pixel_option(add: Callable[..., argparse.Action]) -> None:
        meaning = "black and white in images of more than 8 bits; default: from the training images"
        add("--pixel-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help=meaning)

    def reading_options(add: Callable[..., argparse.Action]) -> None:
        add("--encoding", metavar="NAME", help="of annotations that are not Unicode, such as gbk")
        add(
            "--boxes",
            choices=["corners", "centres", "from-masks", "as-is"],
            help="how to read the boxes; as-is skips their check",
        )
        add("--masks", choices=["by-row"], help="how to read run lengths")
        add("--crowds-as-objects", action="store_true", help="ignore iscrowd")

    def limit_option(add: Callable[..., argparse.Action]) -> None:
        add("--max-detections", type=int, metavar="N", help="in an image; default: 100")

    any_backbone = "a checkpoint, a backbone file, a model's folder, hf://OWNER/NAME or random"

    add = command(commands.demo, "Run the whole chain at small scale.")
    add("--data", metavar="DIR", help="a COCO or Roboflow layout (default: generated scenes)")
    add("--out", metavar="DIR", help="default: runs/demo/ and the data set's name")

    add = command(commands.rank, "Find which backbone is best on your data, with intervals.")
    add("sources", nargs="*", metavar="SRC", help=f"two or more of: {any_backbone}[:ARCH]")
    add("--data-root", metavar="DIR", help="the data set's folder")
    add("--out", metavar="DIR", help="default: runs/rank/ and the data set's name")
    add("--seeds", nargs="+", type=int, metavar="N", help="of training; default: 0 1 2")
    add("--protocol", metavar="NAME", help="as in a plan; default: by data and device")
    add("--processes", type=int, metavar="N", help="for each run; on GPUs, one each")
    add("--image-size", type=int, metavar="N", help="a short side; default: by the objects' size")
    add("--steps", type=int, metavar="N", help="of training; default: the protocol's")
    add("--train-images", type=int, metavar="N", help="the most to train on")
    add("--layer", **layer)
    add("--finetune", action="store_true", help="tune the backbones, in place of freezing them")
    add("--plan", metavar="FILE", help="run an edited plan.yaml, in place of SRC and --data-root")
    add("--dry-run", action="store_true", help="save and check the plan, and train nothing")
    for options in (groups_option, reading_options, pixel_option, limit_option):
        options(add)

    any_run = "a run's folder, or a ranking's for its winner"

    add = command(commands.predict, "Run a trained model on new images, and draw what it finds.")
    add("model", metavar="RUN", help=any_run)
    add("images", nargs="+", metavar="IMAGE_OR_FOLDER")
    add(
        "--out", required=True, metavar="DIR", help="for predictions.json or labels/, and pictures/"
    )
    add("--threshold", type=float, metavar="T", help="default: the best on the validation images")

    add = command(commands.export, "Write a trained model as one ONNX file, and check it.")
    add("model", metavar="RUN", help=any_run)
    add("file", metavar="FILE.onnx")
    add(
        "--images", nargs="+", metavar="IMAGE_OR_FOLDER", help="to check on; default: the run's own"
    )

    add = command(commands.doctor, "Check the installation, and name the fix for anything wrong.")
    add("--train", action="store_true", help="also train a few steps, and check their results")
    add("--processes", type=int, metavar="N", help="for --train; on GPUs, one each")
    add("--out", metavar="FILE", help="for the report; default with --train: loco-doctor.json")

    add = command(commands.pretrain, "Pretrain with SimCLR, GIM or LoCo. Runs under torchrun too.")
    add("recipe", metavar="RECIPE", help="a bundled recipe's name, or a YAML file")
    add("--init", metavar="SRC", help=f"the backbone to start from: {any_backbone}")
    network_options(add)
    add("--data", required=True, metavar="DIR", help="a folder of images")
    add("--out", required=True, metavar="DIR", help="for last.pth; the same run continues there")
    add("--set", **pairs, help="override fields of the recipe")
    add("--tensorboard", action="store_true", help="also log to OUT/tensorboard")
    pixel_option(add)

    add = command(commands.probe, "Linear and kNN accuracy of a frozen encoder.")
    add("checkpoint", metavar="CKPT", help=any_backbone)
    network_options(add)
    add("--data", required=True, metavar="DIR", help="train/, and val/ or test/, of class folders")
    add("--out", metavar="FILE", help="also write the result as JSON")
    add("--knn-only", action="store_true", help="skip the linear classifier")
    pixel_option(add)
    add("--untrained", action="store_true", help="probe the same network with random weights")
    add("--set", **pairs, help="override the probe's settings, such as augment=false")

    add = command(commands.cost, "Multiply-adds and activation memory of an encoder, by stage.")
    add("recipe", metavar="RECIPE", help="a bundled recipe's name, or a YAML file")
    add("--set", **pairs, help="override fields of the recipe")

    add = command(commands.plot_losses, "Plot each decoder's loss over pretraining.")
    add("runs", nargs="+", metavar="DIR", help="output folders of `loco pretrain`")
    add("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")

    add = command(commands.plot_tsne, "Plot a t-SNE of each encoder's features.")
    add("checkpoints", nargs="+", metavar="CKPT", help=any_backbone)
    network_options(add)
    add("--data", required=True, metavar="DIR", help="a folder of class folders")
    pixel_option(add)
    add("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")

    add = command(commands.convert, "Turn a checkpoint into a backbone file.")
    add(
        "src",
        metavar="SRC",
        help="a checkpoint, a model's folder, hf://OWNER/NAME[@REVISION] or torchvision://NAME",
    )
    add("dst", nargs="?", metavar="DST", help="the backbone file to write")
    add("--inspect", action="store_true", help="describe SRC, and write nothing")
    network_options(add)
    add("--encoder", metavar="NAME", help="which of several encoders, by its prefix")
    add(
        "--convention",
        metavar="NAME",
        help="trained like: torchvision, simclr, swav, detectron2, caffe2, caffe2-fused",
    )
    add("--mean", nargs=3, type=float, metavar="X", help="of the input, for pixels from 0 to 255")
    add("--std", nargs=3, type=float, metavar="X", help="of the input, likewise")
    add("--channel-order", choices=["rgb", "bgr"], type=str.lower, help="of the input")
    add("--stride-on", choices=["3x3", "1x1"], help="the convolution of a bottleneck that strides")
    add("--method", metavar="NAME", help="the backbone's name in tables")
    add("--epochs", type=int, metavar="N", help="its pretraining epochs, for tables")
    add("--overwrite", action="store_true", help="replace DST if it has other contents")

    add = command(
        commands.import_data, "Turn labels of another format into a data set for locodet."
    )
    add("src", metavar="SRC", help="the exported folder, which is left unchanged")
    add("--out", required=True, metavar="DIR", help="for the annotations and links to the images")
    formats = ["coco", "yolo", "voc", "labelme", "instance-masks", "class-masks"]
    add("--format", choices=formats, help="default: recognised from the files")
    add("--images", metavar="WHERE", help="a folder, or a pattern: 'img/{split}/{name}_sat.jpg'")
    add("--labels", metavar="WHERE", help="likewise, such as 'gt/{split}/{name}_mask.png'")
    add("--val", default="20%", help="the split to draw if there is none (20%%), or a list of it")
    add("--seed", type=int, default=0, metavar="N", help="of that split; default: 0")
    groups_option(add)
    add("--classes", nargs="+", metavar="NAME", help="in order, or as car=1,5-9 ignore=other")
    add("--min-area", type=int, default=0, metavar="PIXELS", help="leave out smaller objects")
    add("--dry-run", action="store_true", help="show the pairs, classes and splits; write nothing")
    add("--encoding", metavar="NAME", help="of labels that are not Unicode, such as gbk")
    add("--overwrite", action="store_true", help="replace an earlier import with other contents")

    add = command(commands.check_data, "What a data set holds, and what is wrong with it.")
    add("data", metavar="DIR_OR_JSON", help="a data set's folder, or one annotation file")
    add("--images", metavar="DIR", help="the images of that file")
    add("--show", metavar="DIR", help="draw a sample of the images with their labels there")
    for options in (groups_option, reading_options, pixel_option, limit_option):
        options(add)

    add = command(commands.splits, "Draw limited-label splits of a training file.")
    add("annotations", metavar="ANN", help="such as instances_train2017.json")
    add("--out", required=True, metavar="DIR", help="for n{size}_seed{seed}.json")
    add("--sizes", nargs="+", default=[10000, 1000], help="images, or 10%%; default: 10000 1000")
    add("--seeds", nargs="+", type=int, default=range(5), help="default: 0 1 2 3 4")
    reading_options(add)
    add("--overwrite", action="store_true", help="replace files that have other contents")

    add = command(commands.prepare_cityscapes, "Write COCO-format annotations for Cityscapes.")
    add("root", metavar="ROOT", help="the folder that holds leftImg8bit/ and gtFine/")
    add("--out", metavar="DIR", help="a data root to make, if ROOT/annotations cannot be written")
    add("--overwrite", action="store_true", help="replace files that have other contents")

    def detection_options(add: Callable[..., argparse.Action]) -> None:
        add("--backbone", metavar="SRC", help=f"{any_backbone}[:ARCH]")
        network_options(add)
        add("--data-root", metavar="DIR", help="the data set's folder")
        add("--work-dir", metavar="DIR", help="the run's folder; by default, one below runs/")
        add("--seed", type=int, metavar="N", help="of training; default: 0")
        add("--split-seed", type=int, metavar="N", help="of a limited-label split; default: 0")
        add("--resume", action="store_true", help="continue the run in the work folder, if any")
        add("--processes", type=int, metavar="N", help="start N on this node, through torchrun")
        launchers = ["none", "pytorch", "slurm", "mpi"]
        add("--launcher", choices=launchers, help="as in mmdet's scripts; torchrun needs none")
        add("--local-rank", "--local_rank", type=int, metavar="N", help="set by older launchers")
        add("--accumulate", type=int, metavar="N", help="train on each batch in N parts")
        add("--precision", choices=["float32", "bfloat16", "float16"], help="of training")
        add("--plain", action="store_true", help="turn off the fast paths, and run stock mmdet's")
        add("--cfg-options", **pairs, help="override config values; departures are recorded")
        for options in (reading_options, pixel_option, limit_option):
            options(add)

    add = command(commands.train, "Train and evaluate a detector, and write result.json.")
    add("config", metavar="CONFIG", help="a bundled config's name, or a file")
    detection_options(add)
    add("--tensorboard", action="store_true", help="also log to tensorboard/ in the run's folder")

    add = command(commands.test, "Evaluate a trained detector, and draw its predictions.")
    add("config", metavar="CONFIG", help="a bundled config's name, or a file")
    add("checkpoint", metavar="CKPT", help="the last.pth of a run")
    add("--show-dir", metavar="DIR", help="for a picture of each image's boxes and masks")
    add("--show-score", type=float, default=0.5, metavar="X", help="least to draw; default: 0.5")
    detection_options(add)

    add = command(
        commands.segment, "Train a linear probe for semantic segmentation; give its mIoU."
    )
    add("protocol", metavar="PROTOCOL", help="rank_cpu, rank_gpu, linear, or quick for a CPU")
    add("--backbone", required=True, metavar="SRC", help=f"{any_backbone}[:ARCH]")
    network_options(add)
    add("--data-root", required=True, metavar="DIR", help="label maps, ADE20K, Cityscapes or COCO")
    add("--work-dir", metavar="DIR", help="the run's folder; by default, one below runs/")
    add("--seed", type=int, default=0, metavar="N", help="of training; default: 0")
    add("--resume", action="store_true", help="continue the run in the work folder, if any")
    add("--processes", type=int, metavar="N", help="start N on this node, through torchrun")
    add("--plain", action="store_true", help="do without the store of features")
    add("--set", **pairs, help="override the protocol's settings; departures are recorded")
    reading_options(add)
    pixel_option(add)

    add = command(commands.cache, "Show the stored features and checked annotations.")
    add("--clear", action="store_true", help="remove them all; they are computed again")

    add = command(commands.score, "The AP of a predictions file.")
    add("truth", metavar="GT", help="a COCO instances file")
    add("predictions", metavar="PRED", help="detections in COCO's results format")
    add("--iou-type", required=True, choices=["bbox", "segm"])
    add("--json", action="store_true", help="print one object, unrounded")
    add("--scorer", choices=["hotcoco", "pycocotools"], default="hotcoco", help="default: hotcoco")
    add("--cityscapes", metavar="DIR", help="gtFine/val, for the official mask AP as well")
    reading_options(add)
    limit_option(add)

    add = command(commands.sweep, "Run a plan of backbones, protocols and seeds, and tabulate it.")
    add("plan", metavar="PLAN", help="a YAML file, or small, or table1 to table5, or table7")
    add("--out", metavar="DIR", help="default: the plan's, else runs/ and its name")
    add("--dry-run", action="store_true", help="check the plan, and list what would be done")
    add("--status", action="store_true", help="show the state of each run")
    add("--print", action="store_true", help="print the plan, to start your own from it")
    add("--slurm", **{**pairs, "nargs": "*", "default": None}, help="submit, with these settings")

    def table_options(add: Callable[..., argparse.Action], count: str) -> None:
        add(
            "runs",
            nargs=count,
            metavar="RUN_DIR",
            help="runs and probe records, or folders of them",
        )
        add("--baseline", metavar="NAME", help="a method to subtract, or a row: 'METHOD, ARCH'")

    paper = dict(action="store_true", help="add the paper's published figures")
    metrics = dict(nargs="+", metavar="NAME", help="such as bbox_ap50; default: the paper's")
    moved = "the data set's folder, if it has moved since the runs"

    add = command(commands.table, "Print tables of results, averaged over seeds.")
    table_options(add, "*")
    add("--paper", **paper)
    add("--format", choices=FORMATS, default="md", help="default: md")
    add("--metrics", **metrics)
    add("--decimals", type=int, default=1, metavar="N", help="in md and latex; default: 1")

    add = command(commands.plot_differences, "Plot differences from a baseline, with intervals.")
    table_options(add, "+")
    add("--metrics", **metrics)
    add("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")

    add = command(commands.compare, "Say whether the gap between two backbones is real or noise.")
    add("a", metavar="A", help="a run's folder, or a folder of its seeds")
    add("b", metavar="B", help="likewise")
    add("--resamples", type=int, default=1000, metavar="N", help="default: 1000")
    add("--seed", type=int, default=0, metavar="N", help="of the bootstrap; default: 0")
    add("--data-root", metavar="DIR", help=moved)
    groups_option(add)
    add("--json", action="store_true", help="print one object, unrounded")

    add = command(commands.report, "Write tables, plots and predicted masks to one HTML page.")
    table_options(add, "+")
    add("--paper", **paper)
    add("--out", required=True, metavar="FILE.html")
    add("--data-root", metavar="DIR", help=moved)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failed run and 130 for Ctrl-C."""
    args = build_parser().parse_args(argv)
    prefer_huge_pages()
    if argv is None:
        own_this_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may know only ASCII
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    try:
        return args.run(args) or 0
    except (UserError, RunError, OSError, MemoryError) as error:
        print(f"loco {args.command}: {message_of(error)}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        print(f"loco {args.command}: interrupted.", file=sys.stderr)
        return 130
