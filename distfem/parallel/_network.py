"""The addresses on which a job listens."""

import os
import socket
import struct
from collections.abc import Sequence

from distfem._errors import DistfemError

LOOPBACK = "127.0.0.1"
INTERFACE = "DISTFEM_INTERFACE"


def keep_libraries_on_loopback() -> None:
    """MPI's transports and NCCL listen on every interface unless told otherwise. The user's own settings stand."""
    name = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), "lo")
    for variable in ("UCX_NET_DEVICES", "FI_TCP_IFACE", "FI_SOCKETS_IFACE", "NCCL_SOCKET_IFNAME"):
        os.environ.setdefault(variable, name)
    # Not all of Open MPI's network transports can be confined, and one node needs only shared memory.
    os.environ.setdefault("OMPI_MCA_pml", "ob1")
    os.environ.setdefault("OMPI_MCA_btl", "self,vader")


def own_address(hosts: Sequence[str], rank: int) -> str:
    """The address at which the job's other processes reach this one."""
    if name := os.environ.get(INTERFACE):
        return _address_of_interface(name)
    other = next((host for host in hosts if host != hosts[rank]), None)
    if other is None:
        return LOOPBACK
    # A node's own name often resolves to loopback, so ask for the route to another node. Nothing is sent.
    try:
        family, kind, _, _, target = min(socket.getaddrinfo(other, 9, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as probe:
            probe.connect(target)
            return probe.getsockname()[0]
    except OSError as error:
        raise DistfemError(
            f"Node {hosts[rank]} finds no route to node {other} ({error}). Set {INTERFACE} to the network interface "
            "that joins the nodes, such as ib0."
        ) from error


def _address_of_interface(name: str) -> str:
    import fcntl  # Not on every platform that can run one process.

    get_address = 0x8915  # Linux's SIOCGIFADDR
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            return socket.inet_ntoa(fcntl.ioctl(probe, get_address, struct.pack("256s", name.encode()))[20:24])
    except OSError as error:
        known = ", ".join(name for _, name in socket.if_nameindex())
        raise DistfemError(
            f"{INTERFACE}={name} names no interface with an IPv4 address on {socket.gethostname()}. "
            f"Choose from: {known}."
        ) from error


def free_endpoint(address: str) -> str:
    """`address:port`, with a port that the system chose, so that jobs which share a node do not collide."""
    is_v6 = ":" in address
    with socket.socket(socket.AF_INET6 if is_v6 else socket.AF_INET) as probe:
        probe.bind((address, 0))
        port = probe.getsockname()[1]
    return f"[{address}]:{port}" if is_v6 else f"{address}:{port}"


def reach_without_proxy(address: str) -> None:
    """gRPC would send the job's own traffic to a site's web proxy, and wait there."""
    others = os.environ.get("no_grpc_proxy") or os.environ.get("no_proxy")  # noqa: SIM112
    os.environ["no_grpc_proxy"] = f"{others},{address}" if others else address  # noqa: SIM112
