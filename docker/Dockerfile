# Build from the project's folder:
#   docker build -f docker/Dockerfile -t dolfinx-hybrid .
# docs/install.md lists other bases, which --build-arg BASE=... selects.
ARG BASE=condaforge/miniforge3:latest
FROM ${BASE}

# A base with DOLFINx has no /opt/venv, and keeps its own Python, MPI and PYTHONPATH.
# A base with conda takes DOLFINx and a compiler from conda-forge.
# Any other base gets Debian's Python and compiler here, and the binary wheel below.
ENV PATH=/opt/venv/bin:${PATH}
ARG HAS_DOLFINX="import importlib.util, sys; sys.exit(not importlib.util.find_spec('dolfinx'))"
COPY environment.yml /tmp/source/
RUN if python3 -c "${HAS_DOLFINX}" 2>/dev/null; then \
        echo "This base has its own DOLFINx."; \
    elif command -v conda; then \
        conda env create --quiet --prefix /opt/venv --file /tmp/source/environment.yml \
        && conda clean --all --force-pkgs-dirs --yes; \
    else \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
            ca-certificates gcc libc6-dev python3-dev python3-venv \
        && rm -rf /var/lib/apt/lists/* \
        && python3 -m venv /opt/venv; \
    fi

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY dolfinx_hybrid /tmp/source/dolfinx_hybrid
RUN if python3 -c "${HAS_DOLFINX}"; then extras=; else extras=binary,; fi \
    && PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir \
        "/tmp/source[${extras}mesh,plot,realgas]" \
    && rm -rf /tmp/source

# Open to all, so that `docker run --user` can write results and compiled kernels too.
RUN useradd --create-home flow && mkdir /home/flow/output && chmod 1777 /home/flow /home/flow/output
COPY --chown=flow demos /home/flow/demos
USER flow
WORKDIR /home/flow
ENV HOME=/home/flow OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

CMD ["mpirun", "-n", "2", "python3", "demos/heterogeneous_flow.py"]
