"""A car with adaptive cruise control, into whose lane another cuts and then brakes. All scenarios step together."""

import torch

GRIP = {"dry": 8.5, "wet": 5.5, "snow": 3.0}  # the hardest braking, in m/s²
SECONDS = 8.0


class CutIn:
    """The proxy has ideal brakes and sensors. With `detailed`, the brakes lag, and the radar is noisy and late."""

    def __init__(self, device: str = "cpu", detailed: bool = False) -> None:
        self.device, self.detailed = torch.device(device), detailed
        self.step = 0.02 if detailed else 0.1

    @torch.no_grad()
    def __call__(self, scenarios, seeds):
        road = scenarios.pop("road")  # an array of texts; all others hold numbers
        given = {
            name: torch.as_tensor(values, device=self.device).float() for name, values in scenarios.items()
        }
        grip = torch.tensor([GRIP[name] for name in road], device=self.device)
        # Each scenario's noise depends on its own seed alone, and not on what shares its call.
        phase = torch.as_tensor(seeds % 6283, device=self.device) / 1000
        speed, gap = given["speed"], given["gap"]
        other_speed, other_braking = speed - given["slower_by"], torch.minimum(given["braking"], grip)
        noticed_at = given["cut_in_time"] * (0.5 + 0.2 * self.detailed * given["fog"])
        accel, min_gap, peak_braking = torch.zeros_like(speed), gap, torch.zeros_like(speed)

        for index in range(round(SECONDS / self.step)):
            now = index * self.step
            seen_gap = gap + self.detailed * given["fog"] * torch.sin(9 * now + phase)
            wanted = 0.25 * (seen_gap - 4 - 1.2 * speed) + 0.9 * (other_speed - speed)
            wanted = torch.where(now >= noticed_at, wanted.clamp(max=1.0).maximum(-grip), 0.0)
            accel = accel + (wanted - accel) * (self.step / 0.25 if self.detailed else 1.0)
            speed = (speed + accel * self.step).clamp(min=0)
            other_speed = (other_speed - other_braking * (now >= given["cut_in_time"]) * self.step).clamp(
                min=0
            )
            gap = gap + (other_speed - speed) * self.step
            min_gap, peak_braking = torch.minimum(min_gap, gap), torch.maximum(peak_braking, -accel)
        return {"min_gap": min_gap, "peak_braking": peak_braking}
