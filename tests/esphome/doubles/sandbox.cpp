// Linked into ESPHome's host program with --wrap. It listens on loopback alone, at $PORT, and sends
// datagrams only there, to $HUB. Its clock stands wherever the test puts it, at first at $NOW.
#include <netinet/in.h>

#include <cstdlib>
#include <ctime>

time_t test_now = atoll(getenv("NOW"));

extern "C" {
int __real_bind(int socket, const sockaddr *address, socklen_t length);

int __wrap_bind(int socket, const sockaddr *address, socklen_t)
{
    sockaddr_in local = *reinterpret_cast<const sockaddr_in *>(address);
    if (local.sin_family != AF_INET) {
        abort();
    }
    local.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    local.sin_port = local.sin_port ? htons(atoi(getenv("PORT"))) : 0;
    return __real_bind(socket, reinterpret_cast<const sockaddr *>(&local), sizeof local);
}

ssize_t __real_sendto(int, const void *, size_t, int, const sockaddr *, socklen_t);

ssize_t __wrap_sendto(int socket, const void *data, size_t size, int flags, const sockaddr *address,
                      socklen_t)
{
    sockaddr_in hub = *reinterpret_cast<const sockaddr_in *>(address);
    if (hub.sin_family != AF_INET || hub.sin_addr.s_addr != htonl(INADDR_LOOPBACK)) {
        abort();
    }
    hub.sin_port = htons(atoi(getenv("HUB")));
    return __real_sendto(socket, data, size, flags, reinterpret_cast<sockaddr *>(&hub), sizeof hub);
}

time_t __wrap_time(time_t *also)
{
    return also ? *also = test_now : test_now;
}
}
