# From the root of a clone: docker build --file deploy/Dockerfile --tag voltmesh .
FROM node:22-slim AS build
WORKDIR /build
COPY . .
RUN npm pack

FROM node:22-slim
COPY --from=build /build/voltmesh-*.tgz /tmp/voltmesh.tgz
RUN npm install --global /tmp/voltmesh.tgz \
    && npm cache clean --force \
    && install --directory --owner node --group node --mode 700 /data
USER node
ENV VOLTMESH_DATA=/data VOLTMESH_HOST=0.0.0.0
VOLUME /data
EXPOSE 50051 8051
ENTRYPOINT ["voltmesh"]
CMD ["serve"]
