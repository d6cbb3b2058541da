# From the repository's root:
#     docker build -f docker/Dockerfile -t dolfinx-ddpgd .
# On an official DOLFINx image instead of Debian's packages:
#     docker build -f docker/Dockerfile --build-arg BASE=dolfinx/dolfinx:stable -t dolfinx-ddpgd .
ARG BASE=debian:13-slim
FROM ${BASE}

USER root
RUN if ! python3 -c "import dolfinx" 2>/dev/null; then \
        apt-get update && \
        DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
            python3-dolfinx python3-dolfinx-real openmpi-bin gcc make python3-dev \
            python3-scipy python3-h5py python3-tqdm python3-threadpoolctl python3-matplotlib \
            python3-openpyxl python3-pandas python3-vtk9 python3-pyvista \
            xvfb xauth libgl1-mesa-dri \
            python3-gmsh python3-meshio python3-pytest python3-pytest-xdist \
            python3-pip python3-setuptools python3-venv python-is-python3 && \
        rm -rf /var/lib/apt/lists/*; \
    else \
        python3 -m pip install --no-cache-dir "setuptools>=77" scipy h5py tqdm threadpoolctl \
            openpyxl matplotlib meshio pandas pyvista pytest pytest-xdist; \
    fi

COPY . /opt/ddpgd
RUN PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir --no-index --no-deps \
        --no-build-isolation /opt/ddpgd && \
    rm -rf /opt/ddpgd/build /opt/ddpgd/*.egg-info && \
    useradd --create-home ddpgd && \
    install -d -m 1777 /work /work/results

# The caches are in /tmp so that `docker run --user` works with any user. In a container the ranks
# share one machine, so Open MPI stays on shared memory; it may start more ranks than there are cores.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib MPLBACKEND=Agg \
    OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,sm PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
USER ddpgd
WORKDIR /work
CMD ["python3", "/opt/ddpgd/demos/demo_thermal.py"]
