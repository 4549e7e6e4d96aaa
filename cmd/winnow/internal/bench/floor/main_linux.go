// Floor is the least that a one-threaded filter server could do: it reads
// requests, finds where each ends, and answers 0 for every item. Benchmarked
// beside winnow, it shows how much of the time belongs to the kernel and the client.
//
//	go run ./cmd/winnow/internal/bench/floor PORT
package main

import (
	"bytes"
	"errors"
	"log"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"winnow/internal/resp"
)

type client struct {
	parser resp.Parser
	input  []byte
	queued int // commands since MULTI, or -1 outside one
}

var (
	args  [][]byte
	zeros = make([]bool, 1<<20)
	out   resp.Writer
)

func main() {
	port, err := strconv.Atoi(os.Args[len(os.Args)-1])
	if err != nil {
		log.Fatal("usage: floor PORT")
	}
	listener := must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0))
	epoll := must(unix.EpollCreate1(0))
	must(0, errors.Join(
		unix.SetsockoptInt(listener, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(listener, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1),
		unix.Bind(listener, &unix.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}),
		unix.Listen(listener, 1024), watch(epoll, listener)))
	clients := map[int]*client{}
	events := make([]unix.EpollEvent, 256)
	for {
		n, _ := unix.EpollWait(epoll, events, -1) // a signal gives -1
		for _, event := range events[:max(n, 0)] {
			if fd := int(event.Fd); fd == listener {
				fd, _, err := unix.Accept(listener)
				must(0, errors.Join(err, watch(epoll, fd)))
				clients[fd] = &client{input: make([]byte, 0, 256<<10), queued: -1}
			} else if !clients[fd].serve(fd) {
				must(0, unix.Close(fd))
			}
		}
	}
}

func must(n int, err error) int {
	if err != nil {
		log.Fatal(err)
	}
	return n
}

func watch(epoll, fd int) error {
	return unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
}

func (c *client) serve(fd int) (open bool) {
	n, err := unix.Read(fd, c.input[len(c.input):cap(c.input)])
	if n <= 0 {
		return false
	}
	in := c.input[:len(c.input)+n]
	out.Buf = out.Buf[:0]
	for size := 1; size > 0 && err == nil; {
		args, size, err = c.parser.Next(in, args)
		if size > 0 && len(args) > 0 {
			size *= c.answer(args, in, size)
		}
		in = in[size:]
	}
	c.input = append(c.input[:0], in...)
	if err == nil {
		_, err = unix.Write(fd, out.Buf)
	}
	return err == nil
}

// answer returns how many commands it answered. In a benchmark's pipeline of
// like commands all are of one size, so it need not parse those after the first.
func (c *client) answer(args [][]byte, in []byte, size int) (commands int) {
	items := len(args) - 2
	switch {
	case string(args[0]) == "MULTI":
		c.queued = 0
		out.OK()
		return 1
	case string(args[0]) == "EXEC":
		items = c.queued
		c.queued = -1
	case c.queued >= 0:
		commands = countAlike(in, size)
		c.queued += commands
		out.Queued(commands)
		return commands
	case items == 1 && bytes.Contains(args[0], []byte("F.")) && !bytes.HasSuffix(args[0], []byte("RESERVE")):
		commands = countAlike(in, size)
		out.Bools(zeros[:commands]...)
		return commands
	case bytes.HasSuffix(args[0], []byte("INSERT")):
		items--
	case !bytes.Contains(args[0], []byte(".M")):
		out.Bools(false)
		return 1
	}
	out.Array(items)
	out.Bools(zeros[:items]...)
	return 1
}

// countAlike counts the commands at the start of in that begin as the first does, which has size bytes.
func countAlike(in []byte, size int) (commands int) {
	const head = 12 // reaches into the name
	for commands = 1; len(in) >= (commands+1)*size; commands++ {
		if [head]byte(in[commands*size:]) != [head]byte(in) {
			break
		}
	}
	return commands
}
