# From the top of the repository: docker build -f deploy/Dockerfile -t spherewatch .
# The full image has a compiler, for the kernels.
FROM python:3.11 AS build
COPY pyproject.toml README.md /source/
COPY pipeline /source/pipeline
COPY deploy/constraints.txt /source/
COPY deploy/build_hook.py deploy/compile_kernels.py /source/deploy/
# Such as "[alerts]".
ARG EXTRAS=""
RUN python -m venv /opt/spherewatch \
    && /opt/spherewatch/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source${EXTRAS}"

FROM python:3.11-slim
COPY --from=build /opt/spherewatch /opt/spherewatch
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin spherewatch \
    && install -d -o spherewatch -g spherewatch /var/lib/spherewatch
ENV PATH=/opt/spherewatch/bin:$PATH
USER 10001
WORKDIR /var/lib/spherewatch
VOLUME /var/lib/spherewatch
EXPOSE 5560 5561 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "from http.client import HTTPConnection as C; c = C('127.0.0.1:9464'); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["spherewatch"]
CMD ["run", "/etc/spherewatch/antenna.toml"]
