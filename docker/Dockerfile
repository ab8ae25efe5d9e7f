# Build from the project's root:  docker build -f docker/Dockerfile -t icered .
# Run the plate:  mkdir -p results && docker run --rm -u "$(id -u):$(id -g)" \
#                     -v "$PWD/results:/work/results" icered
ARG BASE=debian:trixie-slim
FROM ${BASE}

# gcc and Python's headers stay: forms are compiled at run time. The libraries are gmsh's.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        python3 python3-venv python3-dev gcc libc6-dev ca-certificates \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libfontconfig1 \
        libxinerama1 libgomp1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/icered/venv/bin:/usr/local/bin:/usr/bin:/bin \
    XDG_CACHE_HOME=/opt/icered/cache \
    MPLCONFIGDIR=/opt/icered/cache/matplotlib \
    HOME=/tmp

COPY pyproject.toml requirements.lock README.md /opt/icered/source/
COPY app /opt/icered/source/app
COPY meshes /opt/icered/source/meshes
COPY problems /opt/icered/source/problems

# Behind a proxy with its own certificate authority, add: --secret id=ca,src=BUNDLE.pem
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3 -m venv /opt/icered/venv \
    && pip install --no-cache-dir --constraint /opt/icered/source/requirements.lock \
        "/opt/icered/source[solver]" \
    && rm -r /opt/icered/source

# One run fills the caches. They and the working folder are open to whichever UID runs the image.
WORKDIR /work
RUN python -m app.plate --seed 1 --output /tmp/warm-up \
    && find /tmp -mindepth 1 -delete \
    && mkdir -p results \
    && chmod -R a+rwX /opt/icered/cache /work

USER 1000:1000
CMD ["mpirun", "-n", "8", "python", "-m", "app.plate"]
