from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_one_another_in_a_circle_be_it_inside_a_function_or_for_types():
    graph = grimp.build_graph("weakspot", "orchestrator", "actors", "tasks", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) - {module} for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError, which names the circle
    assert order.index("orchestrator.scenarios.domain") < order.index("orchestrator.campaign.model")
