import click


@click.command("compile")
def compile_kernels() -> None:
    """Compile all kernels now, and cache them for later runs.

    No job needs this: a small one runs uncompiled, and a large one compiles what it uses. It is for images, clusters
    and benchmarks. NUMBA_CACHE_DIR names another folder for the cache.
    """
    from fastaoi.cli.samples import run_samples
    from fastaoi.jit.filling import fill_cache

    compiled, total, folder = fill_cache(run_samples)
    click.echo(
        f"Compiled {compiled} of the {total} kernels into {folder}" if compiled else f"All {total} kernels are cached."
    )
