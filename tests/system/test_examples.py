"""Every public call has an example."""

import inspect

import dcnet

# These only refuse or do nothing, or another package calls them.
NOT_LOOKED_UP = {
    "DCCoxNetwork.predict",
    "DCCoxNetworkResults.to_list",
    "PointResults.predict",
    "PointResults.remove_data",
    "PointResults.t_test_pairwise",
    "PointResults.to_list",
}


def public_calls():
    for module in (dcnet, dcnet.datasets):
        for name in module.__all__:
            yield name, (found := getattr(module, name))
            for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
                if not member.startswith("_"):
                    yield f"{name}.{member}", value


def test_every_public_function_and_method_has_an_example():
    lacking = {
        name
        for name, call in public_calls()
        if (inspect.isfunction(call) or inspect.ismethod(call))
        and call.__module__.startswith("dcnet")
        and "Examples\n--------\n" not in (inspect.getdoc(call) or "")
    }
    assert sorted(lacking - NOT_LOOKED_UP) == []
