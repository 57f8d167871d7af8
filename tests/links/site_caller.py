"""A plain gRPC client that calls a test's own site with the keys it is given, and prints what it got.

It runs as a program, which keeps gRPC's threads out of the test process.
"""

import json
import sys

import grpc


def call(address, keys, messages):
    options = [("grpc.enable_http_proxy", 0), ("grpc.ssl_target_name_override", "rank-0.torchdqn.invalid")]
    if keys is None:
        channel = grpc.insecure_channel(address, options[:1])
    else:
        credentials = grpc.ssl_channel_credentials(*(part.encode() for part in keys))
        channel = grpc.secure_channel(address, credentials, options)
    with channel:
        replies = channel.stream_stream("/torchdqn.Site/Link")(map(str.encode, messages), timeout=60)
        received = 0
        try:
            for _ in replies:
                received += 1
        except grpc.RpcError:
            pass
        return {"received": received, "code": replies.code().name, "details": replies.details()}


if __name__ == "__main__":
    print(json.dumps({name: call(*arguments) for name, arguments in json.load(sys.stdin).items()}))
