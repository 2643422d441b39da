"""Calls a node as its owner, with stubs generated from proto/. Arguments: the address and the certs folder."""

import hashlib
import json
import os
import sys
from pathlib import Path

import grpc
from tdx.volt_api.volt.v1 import file_api_pb2, file_api_pb2_grpc, volt_api_pb2, volt_api_pb2_grpc, volt_pb2

address, certs = sys.argv[1], Path(sys.argv[2])
ca, key, cert = ((certs / name).read_bytes() for name in ("ca.pem", "owner.key", "owner.crt"))
options = [("grpc.enable_http_proxy", 0)]

with grpc.secure_channel(address, grpc.ssl_channel_credentials(ca, key, cert), options) as channel:
    volt, files = volt_api_pb2_grpc.VoltAPIStub(channel), file_api_pb2_grpc.FileAPIStub(channel)
    node_id = volt.GetParameters(volt_api_pb2.GetParametersRequest(), timeout=30).parameters.id
    resource = volt_pb2.Resource(name="from-python.bin")
    file_id = volt.SaveResource(volt_api_pb2.SaveResourceRequest(create=True, resource=resource), timeout=30).resource.id

    blocks = [os.urandom(1 << 20) for _ in range(3)]
    start = file_api_pb2.UploadFileRequest(start=file_api_pb2.UploadFileStart(resource_id=file_id))
    list(files.UploadFile(iter([start, *(file_api_pb2.UploadFileRequest(block=block) for block in blocks)]), timeout=30))
    responses = files.DownloadFile(file_api_pb2.DownloadFileRequest(resource_id=file_id), timeout=30)
    fetched = b"".join(response.block for response in responses)

with grpc.secure_channel(address, grpc.ssl_channel_credentials(ca), options) as channel:
    try:
        volt_api_pb2_grpc.VoltAPIStub(channel).GetParameters(volt_api_pb2.GetParametersRequest(), timeout=30)
        stranger = "served"
    except grpc.RpcError as error:
        stranger = error.code().name

sent, received = (hashlib.sha256(data).hexdigest() for data in (b"".join(blocks), fetched))
print(json.dumps({"node_id": node_id, "sent": sent, "received": received, "stranger": stranger}))
