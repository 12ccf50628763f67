"""SCR's step in PyTorch, with a full buffer. Arguments: the image side, a variant, a precision."""

import sys

import kornia.augmentation as augmentation
import torch
from torch import nn
from torch.nn import functional

from benchmarks.pacing import CLASSES, REPLAY_BATCH, STREAM_BATCH, Pacer

_SLOTS = 200


def convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


class Block(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        stride = width // inputs
        self.branch = nn.Sequential(
            convolution(inputs, width, 3, stride), nn.ReLU(True), convolution(width, width, 3, 1)
        )
        self.shortcut = nn.Identity() if stride == 1 else convolution(inputs, width, 1, stride)

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        return self.branch(maps).add_(self.shortcut(maps)).relu_()


def network(side: int) -> nn.Module:
    widths = [20, 20, 20, 40, 40, 80, 80, 160, 160]
    features = 160 * (side // 32) ** 2
    return nn.Sequential(
        convolution(3, 20, 3, 1),
        nn.ReLU(True),
        *map(Block, widths, widths[1:]),
        nn.AvgPool2d(4),
        nn.Flatten(),
        nn.Linear(features, features),
        nn.ReLU(True),
        nn.Linear(features, 128),
    )


def supcon(projections: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    vectors = functional.normalize(projections)
    own = torch.eye(len(labels), dtype=torch.bool, device=labels.device)
    log_share = (vectors @ vectors.T / 0.07).masked_fill(own, -1e9).log_softmax(1)
    positives = (labels[:, None] == labels) & ~own
    return -((log_share * positives).sum(1) / positives.sum(1)).mean()


def main(side: int, variant: str, precision: str) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.backends.cudnn.benchmark = True
    layout = torch.channels_last if "channels_last" in variant else torch.contiguous_format
    model = network(side).to(device, memory_format=layout)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    forward = torch.compile(model) if "compile" in variant else model
    augment = nn.Sequential(
        augmentation.RandomResizedCrop((side, side), scale=(0.2, 1.0)),
        augmentation.RandomHorizontalFlip(),
        augmentation.ColorJiggle(0.4, 0.4, 0.4, 0.1, p=0.8),
        augmentation.RandomGrayscale(p=0.2),
    )

    pixels = torch.randint(256, (1000, 3, side, side), dtype=torch.uint8)
    data = torch.utils.data.TensorDataset(pixels, torch.arange(len(pixels)) % CLASSES)
    memory, memory_labels = (part[:_SLOTS].to(device, copy=True) for part in data.tensors)
    seen = _SLOTS
    pacer = Pacer(lambda: torch.cuda.max_memory_allocated() if device == "cuda" else None)
    while True:
        for images, labels in torch.utils.data.DataLoader(data, STREAM_BATCH, shuffle=True):
            images, labels = images.to(device), labels.to(device)
            drawn = torch.randperm(_SLOTS, device=device)[:REPLAY_BATCH]
            plain = torch.cat([images, memory[drawn]]) / 255
            views = [view.contiguous(memory_format=layout) for view in (plain, augment(plain))]
            targets = torch.cat([labels, memory_labels[drawn]]).repeat(2)
            with torch.autocast(device, torch.bfloat16, enabled=precision == "bfloat16"):
                projections = torch.cat([forward(view) for view in views])
            loss = supcon(projections.float(), targets)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

            slots = torch.randint(seen, (STREAM_BATCH,), device=device)
            kept = slots < _SLOTS
            memory[slots[kept]], memory_labels[slots[kept]] = images[kept], labels[kept]
            seen += STREAM_BATCH
            loss.item()  # Waits for a GPU.
            pacer.tick()


if __name__ == "__main__":
    main(int(sys.argv[1]), *sys.argv[2:])
