"""The counting behind `make check-gpu`, which needs no CUDA."""

import pytest

from validation.gpu_compiler import Report, launches

PROGRAM = """
%body (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  %a = f32[8]{0} fusion(%x), kind=kLoop, calls=%fused
  ROOT %b = (f32[8]{0}, f32[8]{0}) custom-call(%a), custom_call_target="__gpu$xla.gpu.ptx"
}
%test (x: f32[8]) -> pred[] {
  ROOT %a = pred[] fusion(%x), kind=kLoop, calls=%fused
}
ENTRY %main (x: f32[8]) -> f32[8] {
  %a = f32[8]{0} while(%x), condition=%test, body=%body, backend_config={TRIPS}
  %b = f32[8]{0} conditional(%p, %a, %a), true_computation=%test, false_computation=%body
  %c = f32[8]{0} conditional(%i, %b, %b), branch_computations={%body, %test}, metadata={}
  %d = f32[2,4]{1,0} bitcast(%c)
  ROOT %e = f32[2,4]{0,1} copy(%d)
}
"""


def test_launches_multiply_loops_out_and_take_the_longer_branch():
    assert launches(PROGRAM.replace("TRIPS", '"known_trip_count":{"n":"10"}')) == 30 + 2 + 2 + 1
    assert launches(PROGRAM) is None
    assert launches(PROGRAM, unknown_trips=1) == 3 + 2 + 2 + 1


@pytest.mark.parametrize(
    "change",
    [
        {"launches": 1401},
        {"test_launches": 101},
        {"launches": None},
        {"needed": 11},
        {"spilled": 4},
        {"kernels": 0},
    ],
)
def test_each_limit_can_fail(change):
    sound = Report(8192, 1400, 100, 10, 10, 12, 64, 0, 20.0)
    assert sound.breaches("float32", True, 1500) == []
    assert len(sound._replace(**change).breaches("float32", True, 1500)) == 1
