"""Runs the commands on standard input, with all that Windows lacks hidden from them."""

import importlib
import sys

MODULES = "fcntl grp pty pwd readline resource syslog termios tty"
NAMES = {
    "os": "chown fchmod fdatasync fork geteuid getloadavg getpgid getpriority getuid killpg lockf "
    "mkfifo nice O_CLOEXEC O_DIRECTORY O_NOCTTY O_NOFOLLOW O_NONBLOCK posix_fadvise pread preadv "
    "pwrite sched_getaffinity set_blocking get_blocking setpriority setsid statvfs wait4",
    "select": "epoll poll POLLIN POLLOUT",
    "signal": "alarm pthread_sigmask setitimer SIGALRM SIGHUP SIGKILL SIGPIPE SIGQUIT SIGUSR1",
    "socket": "AF_UNIX MSG_DONTWAIT",
    "mmap": "MAP_PRIVATE MAP_SHARED PROT_READ",
}


def main():
    # Python's own modules for Linux are loaded first. Windows has others in their place.
    for name in ("asyncio", "multiprocessing.connection", "subprocess"):
        importlib.import_module(name)
    sys.modules.update(dict.fromkeys(MODULES.split()))
    for module, names in NAMES.items():
        for name in names.split():
            vars(importlib.import_module(module)).pop(name, None)

    from gsstream.cli import main as gsstream

    for command in sys.stdin.read().splitlines():
        sys.argv[1:] = command.split()
        try:
            gsstream()
        except SystemExit as end:
            print(f"{command.split()[0]} exits {end.code}", file=sys.stderr)


if __name__ == "__main__":
    main()
