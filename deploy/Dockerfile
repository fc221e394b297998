# From the repository's root: docker build -f deploy/Dockerfile -t online-sqn:0.1.0 .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY online_sqn online_sqn
RUN python -m venv /opt/online-sqn \
    && /opt/online-sqn/bin/pip install --no-cache-dir --constraint constraints.txt \
        ".[confluent,registry,s3]"

FROM python:3.11-slim
COPY --from=build /opt/online-sqn /opt/online-sqn
ENV PATH=/opt/online-sqn/bin:$PATH
# A new named volume takes this folder's owner.
RUN useradd --uid 10001 --no-create-home online-sqn && install -d -o 10001 /data
# By number, so that Kubernetes can tell that it is not root.
USER 10001
WORKDIR /data
EXPOSE 8000 9100
ENTRYPOINT ["online-sqn"]
CMD ["serve", "/data/store", "--host", "0.0.0.0"]
