# docker build -t dolfinx_enkf .
# docker run --rm --shm-size=1g dolfinx_enkf              the demo
# docker run --rm --shm-size=1g dolfinx_enkf make test    the tests
#
# BASE must have DOLFINx 0.11, petsc4py, slepc4py, mpirun, make, and C and C++ compilers.
ARG BASE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# Apptainer ignores USER and WORKDIR, so the package lies at a fixed path that everyone can read.
WORKDIR /opt/dolfinx_enkf
COPY . .

# No "wheels" extra: the image's own MPI and PETSc are the ones to use.
RUN python3 -m pip install --no-cache-dir --editable ".[test]" \
    && useradd --create-home enkf \
    && mkdir -p results \
    && chown -R enkf:enkf . \
    && chmod -R a+rX . \
    && ln -s /opt/dolfinx_enkf /home/enkf/dolfinx_enkf

USER enkf
# An empty VENV tells the Makefile to install nothing, and to use the image's Python.
ENV HOME=/home/enkf MAKEFLAGS="VENV="
CMD ["make", "demo"]
