# Build from the project's root:  docker build -f docker/Dockerfile -t icered .
# Run the plate:  mkdir -p results && docker run --rm -u "$(id -u):$(id -g)" \
#                     -v "$PWD/results:/work/results" icered
ARG BASE=debian:trixie-slim
# Any image that has /bin/micromamba.
ARG MICROMAMBA=mambaorg/micromamba:2
FROM ${MICROMAMBA} AS micromamba
FROM ${BASE}

RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*

COPY --from=micromamba /bin/micromamba /usr/local/bin/micromamba
COPY . /opt/icered

# The set-up of a checkout. It brings gcc, which stays: forms are compiled at run time.
# Behind a proxy with its own certificate authority, add: --secret id=ca,src=BUNDLE.pem
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then \
        export PIP_CERT=/run/secrets/ca MAMBA_SSL_VERIFY=/run/secrets/ca; \
    fi \
    && HOME=/tmp/setup MAMBA_ROOT_PREFIX=/tmp/setup PIP_NO_CACHE_DIR=1 /opt/icered/scripts/setup.sh \
    && rm -r /tmp/setup

ENV PATH=/opt/icered/.venv/bin:/usr/local/bin:/usr/bin:/bin \
    XDG_CACHE_HOME=/opt/icered/cache \
    MPLCONFIGDIR=/opt/icered/cache/matplotlib \
    HOME=/tmp

# One run fills the caches. They and the working folder are open to whichever UID runs the image.
WORKDIR /work
RUN python -m app.plate --seed 1 --output /tmp/warm-up \
    && find /tmp -mindepth 1 -delete \
    && mkdir -p results \
    && chmod -R a+rwX /opt/icered/cache /work

USER 1000:1000
CMD ["mpirun", "-n", "8", "python", "-m", "app.plate"]
