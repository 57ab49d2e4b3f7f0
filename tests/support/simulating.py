"""Small problems for the tests of simulation, from text."""

from onnx import TensorProto, helper

from rigor.model.problem import Source
from rigor.model.reader import read_problem


def problem(body, *requirements, network=None):
    """Each requirement is (when, condition), with further lines if it needs them."""
    for i, (when, condition, *more) in enumerate(requirements):
        body += f'\n[[require]]\nname = "r{i}"\nwhen = "{when}"\ncondition = "{condition}"\n'
        body += "\n".join(more)
    return read_problem(Source(f'name = "test"\n{body}'.encode(), network))


def with_network(body, *requirements, period=None, sensed="x", operator="Neg"):
    """The output u is the operator applied to the sensed value."""
    x, u = (helper.make_tensor_value_info(name, TensorProto.DOUBLE, [1]) for name in "xu")
    network = helper.make_graph([helper.make_node(operator, ["x"], ["u"])], "one", [x], [u])
    body += f"""
        [controller]
        network = "one.onnx"
        inputs = ["{sensed}"]
        outputs = ["u"]
        {f"period = {period}" if period else ""}
    """
    return problem(body, *requirements, network=helper.make_model(network).SerializeToString())


def negated_feedback(horizon, period, *requirements):
    body = f'horizon = {horizon}\ninitial.x = 1\ndynamics.x = "u"'
    return with_network(body, *requirements, period=period)
