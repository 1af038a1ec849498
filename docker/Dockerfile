# From the project's root: docker build -f docker/Dockerfile -t fem-pickle .
FROM debian:13-slim

# The kernels are compiled into the image. Numba reads a cache only where it could write too.
ENV NUMBA_CACHE_DIR=/opt/kernels
COPY . /tmp/source
RUN sh /tmp/source/docker/install.sh && rm -rf /tmp/source && chmod -R a+rwX /opt/kernels

# Other caches go under /tmp, so that `docker run --user` works with any user.
ENV PATH=/opt/fem-pickle/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
USER modeller
WORKDIR /cases
ENTRYPOINT ["fem-pickle"]
CMD ["--help"]
