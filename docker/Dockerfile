# From the project's root: docker build -f docker/Dockerfile -t fem-pickle .
FROM debian:13-slim

COPY . /tmp/source
RUN sh /tmp/source/docker/install.sh && rm -rf /tmp/source

# The kernels are compiled into the image. Caches that are written later go under /tmp,
# so that `docker run --user` works with any user.
ENV PATH=/opt/fem-pickle/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
USER modeller
WORKDIR /cases
ENTRYPOINT ["fem-pickle"]
CMD ["--help"]
