"""ZeroMQ's entry in the registry of address schemes."""

from gsstream.transport.address import Scheme
from gsstream.transport.zeromq.address import parse_zmq_address
from gsstream.transport.zeromq.receiver import SocketReader
from gsstream.transport.zeromq.sender import open_sender

SCHEME = Scheme(parse_zmq_address, SocketReader, open_sender)
