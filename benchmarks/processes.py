"""Fresh processes on a chosen number of cores. Nothing here imports JAX."""

import importlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor


def core_count():
    return len(os.sched_getaffinity(0))


def call_by_name(name, *arguments):
    module, function = name.split(".")
    return getattr(importlib.import_module(module), function)(*arguments)


def in_process(cores, name, options, *arguments):
    """Call "module.function" by name, so that JAX loads only after the cores are set."""
    with process_on(cores, options) as pool:
        return pool.submit(call_by_name, name, options, *arguments).result()


def process_on(cores, options):
    if options.quick:  # Starting a process would take longer than the work.
        return ThreadPoolExecutor(1)
    chosen = sorted(os.sched_getaffinity(0))[:cores]
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, os.sched_setaffinity, (0, chosen))
