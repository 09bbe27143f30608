# docker build -t pgd-fenicsx .
# mkdir -p output
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/opt/pgd-fenicsx/output" pgd-fenicsx
#
# BASE is a Debian or Ubuntu image with dolfinx 0.9, 0.10 or 0.11, or with no dolfinx.
ARG BASE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE}
USER root

# Mesa renders off screen. FEniCSx compiles its forms, with a C compiler and Python's headers.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri passwd python3-dev \
        python3-venv \
    && rm -rf /var/lib/apt/lists/*

# `run` uses the base's dolfinx, and installs conda-forge's only if there is none.
# The rest of the source comes afterwards, so that editing it does not repeat the installation.
WORKDIR /opt/pgd-fenicsx
COPY environment.yml pyproject.toml run ./
COPY scripts/make_venv.py scripts/
COPY pgd_fenicsx/installation.py pgd_fenicsx/
RUN touch README.md pgd_fenicsx/__init__.py \
    && PYTHON=python3 XDG_CACHE_HOME=/tmp/downloads ./run true \
    && rm -rf /tmp/downloads
COPY . .

# The home folder holds the compiled forms. It is open to all, for the sake of `--user`.
# Some bases already have a user 1000.
RUN useradd --non-unique --uid 1000 --home-dir /home/pgd --no-create-home pgd \
    && install -d -m 1777 /home/pgd output
USER pgd

# PYTHONPATH stays as it is: the official image finds dolfinx through it.
ENV PATH=/opt/pgd-fenicsx/.venv/bin:${PATH} \
    HOME=/home/pgd \
    XDG_CACHE_HOME=/home/pgd/.cache \
    HYPOTHESIS_STORAGE_DIRECTORY=/home/pgd/.cache/hypothesis \
    PYTEST_ADDOPTS="-o cache_dir=/home/pgd/.cache/pytest" \
    PYVISTA_OFF_SCREEN=true \
    MPLBACKEND=Agg

ENTRYPOINT ["/opt/pgd-fenicsx/run"]
CMD ["python", "demos/laminated_plate.py"]
