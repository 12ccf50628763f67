"""DINOv2-small alone in PyTorch, on tensors that are ready. Arguments: the side and a variant."""

import sys

import torch
from transformers import Dinov2Model

from benchmarks.pacing import FROZEN_BATCH, Pacer

# On a CPU, small batches stay in the cache and are faster.
_CPU_BATCH = 8


@torch.inference_mode()
def main(side: int, variant: str) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = Dinov2Model.from_pretrained("facebook/dinov2-small").to(device).eval()
    dtype = torch.bfloat16 if "bfloat16" in variant else torch.float32
    model = model.to(dtype)
    if "int8" in variant:
        model = torch.ao.quantization.quantize_dynamic(model, {torch.nn.Linear}, torch.qint8)
    forward = torch.compile(model) if "compile" in variant else model
    images = torch.randn(FROZEN_BATCH, 3, side, side, device=device, dtype=dtype)
    pacer = Pacer(lambda: torch.cuda.max_memory_allocated() if device == "cuda" else None)
    while True:
        for batch in images.split(_CPU_BATCH if device == "cpu" else FROZEN_BATCH):
            forward(batch).pooler_output.cpu()
        pacer.tick()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
