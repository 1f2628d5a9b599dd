"""Each command as a call of its Python function. Imports are local, so only users of torch wait."""

import json
import os
import shlex
import sys
from argparse import Namespace
from typing import Any

from locodet.common.errors import UserError, counted
from locodet.common.plain_data import from_plain
from locodet.common.pretrainer import require_pretrainer


def demo(args: Namespace) -> None:
    require_pretrainer()
    from locodet.demo import run_demo
    from locodet.results import make_table

    folder = run_demo(data=args.data, out=args.out)
    runs = [folder / "loco", folder / "random"]
    metrics = ["bbox_ap", "bbox_ap50", "mask_ap", "mask_ap50"]
    print(f"\n{make_table(runs, metrics=metrics)}")
    if args.data is None:
        print("These are generated scenes: they show that the chain works, not how methods rank.")
    print(f"Predicted masks: {folder / 'predictions.png'}")
    print(f"Report: {folder / 'report.html'}")
    command = ["loco", "predict", str(folder / "loco"), "MY_PHOTOS", "--out", "predictions"]
    print(f"To try the detector on images of your own: {shlex.join(command)}")


def doctor(args: Namespace) -> int:
    from locodet.doctor.report import run_doctor

    if args.processes is not None and not args.train:
        raise UserError("--processes goes with --train.")
    return 0 if run_doctor(train=args.train, processes=args.processes, out=args.out) else 1


def pretrain(args: Namespace) -> None:
    require_pretrainer()
    import pretrain

    recipe = pretrain.load_recipe(args.recipe, dict(args.set))
    options = dict(tensorboard=args.tensorboard, pixel_range=args.pixel_range)
    if args.init is not None:
        from locodet.rank import adapt_backbone

        options.update(arch=args.arch, layer=args.layer)
        adapt_backbone(recipe, args.init, args.data, args.out, **options)
    elif args.arch is not None or args.layer is not None:
        raise UserError("--arch and --layer describe the backbone of --init. Add that option.")
    else:
        pretrain.train(recipe, args.data, args.out, **options)


def probe(args: Namespace) -> None:
    require_pretrainer()
    from locodet.probes import probe

    result = probe(
        args.checkpoint,
        args.data,
        out=args.out,
        linear=not args.knn_only,
        untrained=args.untrained,
        settings=dict(args.set),
        arch=args.arch,
        layer=args.layer,
        pixel_range=args.pixel_range,
    )
    held_out = "{images} images of {folder}/".format(**result["data"]["val"])
    subject = "{method} {arch}".format(**result)
    if result["pretrain_epochs"] is not None:
        subject += f" after {counted(result['pretrain_epochs'], 'epoch')}"
    print(f"{subject}, on {result['dataset']}: {held_out}")
    for name, value in result["metrics"].items():
        print(f"{name:<18} {value:6.2f}")
    for item in result["departures"]:
        print("Departure from the protocol: {setting} = {run} (not {protocol})".format(**item))


def cost(args: Namespace) -> None:
    require_pretrainer()
    import pretrain

    recipe = pretrain.load_recipe(args.recipe, dict(args.set))
    stages = pretrain.stage_costs(recipe)
    work, memory = (sum(s[key] for s in stages) for key in ("multiply_adds", "activation_bytes"))
    total: dict = {
        "stage": "total",
        "output": [],
        "multiply_adds": work,
        "activation_bytes": memory,
    }
    print(f"For one {recipe.image_size}-pixel view, in single precision:")
    print(f"{'Stage':<6}{'Output':>14}{'Multiply-adds':>24}{'Activation memory':>24}")
    for row in [*stages, total]:
        adds, size = row["multiply_adds"], row["activation_bytes"]
        print(
            f"{row['stage']:<6}{'x'.join(map(str, row['output'])):>14}"
            f"{adds / 1e6:>14.1f} M {adds / work:>7.1%}{size / 1e6:>13.2f} MB {size / memory:>7.1%}"
        )


def plot_losses(args: Namespace) -> None:
    from locodet.probes import plot_losses

    plot_losses(args.runs, args.out)


def plot_tsne(args: Namespace) -> None:
    require_pretrainer()
    from locodet.probes import plot_tsne

    plot_tsne(
        args.checkpoints,
        args.data,
        args.out,
        arch=args.arch,
        layer=args.layer,
        pixel_range=args.pixel_range,
    )


def convert(args: Namespace) -> None:
    if args.inspect == (args.dst is not None):
        raise UserError("Give SRC and DST, or --inspect and SRC alone.")
    from locodet.convert import convert, describe

    if args.inspect:
        print(describe(args.src, encoder=args.encoder, arch=args.arch, layer=args.layer))
        return
    names = ("method", "epochs", "overwrite", "encoder", "convention", "mean", "std")
    options = {
        name: getattr(args, name)
        for name in (*names, "channel_order", "stride_on", "arch", "layer")
    }
    convert(args.src, args.dst, **options)


def _reading(args: Namespace) -> dict[str, Any]:
    """The options for reading data that the command has, and that are set."""
    names = ("encoding", "boxes", "masks", "crowds_as_objects", "pixel_range")
    return {name: getattr(args, name) for name in names if getattr(args, name, None)}


def _limit(args: Namespace) -> dict[str, Any]:
    return {} if args.max_detections is None else {"max_detections": args.max_detections}


def import_data(args: Namespace) -> None:
    from locodet.data import import_data

    names = ("format", "images", "labels", "val", "seed", "classes", "encoding", "overwrite")
    options = {name: getattr(args, name) for name in (*names, "groups", "min_area", "dry_run")}
    import_data(args.src, args.out, **options)


def check_data(args: Namespace) -> None:
    from locodet.data import check_data

    options = {"reading": _reading(args), "show": args.show, "groups": args.groups, **_limit(args)}
    print(check_data(args.data, args.images, **options))


def splits(args: Namespace) -> None:
    from locodet.data import make_splits

    make_splits(
        args.annotations,
        args.out,
        args.sizes,
        args.seeds,
        overwrite=args.overwrite,
        reading=_reading(args),
    )


def prepare_cityscapes(args: Namespace) -> None:
    from locodet.data import prepare_cityscapes

    prepare_cityscapes(args.root, args.out, overwrite=args.overwrite)


def train(args: Namespace) -> None:
    from locodet.detection import train

    options = {
        name: getattr(args, name) for name in ("seed", "split_seed", "resume", "tensorboard")
    }
    _print_scores(train(args.config, **options, **_detection_options(args)), "result.json")


def test(args: Namespace) -> None:
    from locodet.detection import evaluate

    options = {"show_dir": args.show_dir, "show_score": args.show_score}
    record = evaluate(args.config, args.checkpoint, **options, **_detection_options(args))
    _print_scores(record, "test/evaluation.json")


def _detection_options(args: Namespace) -> dict[str, Any]:
    from locodet.compat.options import parse_option

    _check_launcher(args)
    options: dict[str, Any] = {key: parse_option(value) for key, value in args.cfg_options}
    options.update(
        {f"reading.{name}": value for name, value in _reading(args).items()}, **_limit(args)
    )
    if args.plain:
        options["fast"] = None
    for name in ("accumulate", "precision"):
        if getattr(args, name) is not None:
            options[name] = getattr(args, name)
    names = ("backbone", "arch", "layer", "data_root", "work_dir", "processes")
    return {"cfg_options": options, **{name: getattr(args, name) for name in names}}


def _check_launcher(args: Namespace) -> None:
    """Take the flags of mmdet's scripts. torchrun's variables say all that a run needs."""
    instead = f"Start one task on each node, with `tools/dist_{args.command}.sh` or --processes N."
    if args.launcher in ("slurm", "mpi"):
        raise UserError(
            f"There is no --launcher {args.launcher}. {instead} docs/clusters.md has an example."
        )
    if args.launcher == "pytorch" and args.processes is None and "RANK" not in os.environ:
        raise UserError(f"--launcher pytorch needs torchrun, which is not running. {instead}")
    if args.local_rank is not None:
        os.environ.setdefault("LOCAL_RANK", str(args.local_rank))


def _print_scores(record: dict[str, Any], file: str) -> None:
    if not record:  # another process has it
        return
    text = "Box AP {bbox_ap:.1f} (AP50 {bbox_ap50:.1f})"
    if "mask_ap" in record["metrics"]:
        text += ", mask AP {mask_ap:.1f} (AP50 {mask_ap50:.1f})"
    if "cityscapes_mask_ap" in record["metrics"]:
        text += ", in COCO's style\nOfficial Cityscapes mask AP {cityscapes_mask_ap:.1f} "
        text += "(AP50 {cityscapes_mask_ap50:.1f})"
    print(text.format(**record["metrics"]))
    _print_departures(record, file)


def _print_departures(record: dict[str, Any], file: str) -> None:
    if count := len(record["departures"]):
        print(f"Departures from {record['protocol']}: {count}, listed in {file}.")


def segment(args: Namespace) -> None:
    from locodet.segmentation import segment

    names = ("backbone", "data_root", "work_dir", "seed", "resume", "processes", "arch", "layer")
    settings = {**dict(args.set), **({"store": False} if args.plain else {})}
    options = {name: getattr(args, name) for name in names}
    if record := segment(args.protocol, **options, settings=settings, reading=_reading(args)):
        text = "mIoU {miou:.1f}, pixel accuracy {pixel_accuracy:.1f}"
        if "miou_colour_alone" in record["metrics"]:
            text = (
                "mIoU of the labelled classes {miou_present:.1f}, pixel accuracy "
                "{pixel_accuracy:.1f}\nWithout a network: {miou_colour_alone:.1f} by colour alone, "
                "and {miou_commonest_class:.1f} by the commonest class"
            )
        print(text.format(**record["metrics"]))
        _print_departures(record, "result.json")


def cache(args: Namespace) -> None:
    from locodet.common.cache import describe_cache

    print(describe_cache(clear=args.clear))


def score(args: Namespace) -> None:
    from locodet.scoring import score

    options = {
        "scorer": args.scorer,
        "cityscapes": args.cityscapes,
        "reading": _reading(args),
        **_limit(args),
    }
    scores = score(args.truth, args.predictions, args.iou_type, **options)
    if args.json:
        print(json.dumps(scores))
        return
    del scores["per_class"]
    for name, value in scores.items():
        print(f"{name:<16}" + ("no objects" if value is None else f"{value:10.6f}"))


def sweep(args: Namespace) -> None:
    from locodet.sweep import run_sweep, sweep_status
    from locodet.sweep.plan import find_plan

    if [args.dry_run, args.status, args.print].count(True) > 1:
        raise UserError("Choose one of --dry-run, --status and --print.")
    if args.print:
        sys.stdout.buffer.write(find_plan(args.plan).read_bytes())
    elif args.status:
        sys.stdout.write(sweep_status(args.plan, out=args.out))
    else:
        slurm = {key: int(text) if text.isdecimal() else text for key, text in args.slurm or ()}
        options = {"out": args.out, "slurm": None if args.slurm is None else slurm}
        sys.stdout.write(run_sweep(args.plan, dry_run=args.dry_run, **options))


def rank(args: Namespace) -> None:
    from locodet.rank import rank_backbones, rank_plan
    from locodet.results.comparison.ranking import Ranking
    from locodet.results.comparison.ranking_text import describe_rankings

    options = {f"reading.{name}": value for name, value in _reading(args).items()}
    options.update(_limit(args))
    for name in ("image_size", "steps", "train_images"):
        if getattr(args, name) is not None:
            options[name] = getattr(args, name)
    names = ("seeds", "protocol", "processes", "layer", "groups")
    choices = {name: getattr(args, name) for name in names}
    if args.finetune:
        choices["finetune"] = True
    if args.plan is not None:
        if (
            args.sources
            or args.data_root
            or options
            or any(v is not None for v in choices.values())
        ):
            raise UserError("The plan has the backbones, data and options. Edit it to change them.")
        rankings = rank_plan(args.plan, out=args.out, dry_run=args.dry_run)
    elif args.data_root is None:
        raise UserError("Name the data set's folder with --data-root.")
    else:
        rankings = rank_backbones(
            args.sources, args.data_root, args.out, **choices, options=options, dry_run=args.dry_run
        )
    if rankings:
        sys.stdout.write(describe_rankings(from_plain(list[Ranking], rankings)))


def predict(args: Namespace) -> None:
    from locodet.inference import predict

    predict(args.model, args.images, args.out, threshold=args.threshold)


def export(args: Namespace) -> None:
    from locodet.inference import export

    export(args.model, args.file, images=args.images)


def table(args: Namespace) -> None:
    from locodet.results import make_table

    options = {name: getattr(args, name) for name in ("baseline", "paper", "metrics", "decimals")}
    sys.stdout.write(make_table(args.runs, args.format, **options))


def plot_differences(args: Namespace) -> None:
    from locodet.results import plot_differences

    plot_differences(args.runs, args.out, baseline=args.baseline, metrics=args.metrics)


def compare(args: Namespace) -> None:
    from locodet.results import compare
    from locodet.results.comparison.gap import Comparison, describe_comparison

    options = {name: getattr(args, name) for name in ("resamples", "seed", "data_root", "groups")}
    result = compare(args.a, args.b, **options)
    if args.json:
        print(json.dumps(result))
    else:
        sys.stdout.write(describe_comparison(from_plain(Comparison, result)))


def report(args: Namespace) -> None:
    from locodet.results import make_report

    options = {name: getattr(args, name) for name in ("baseline", "paper", "data_root")}
    print(f"Report: {make_report(args.runs, args.out, **options)}")
