"""Which kind of device a program is being traced for."""

import jax


def on_cpu() -> bool:
    """By the default device. `lax.platform_dependent` would double the time to lower a batch."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"
