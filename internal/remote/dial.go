package remote

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/tidwall/redcon"
)

// Dial returns a bare RESP2 connection, logged in and on the right database,
// for a caller that cannot afford a client's work for each command.
func (s Server) Dial(ctx context.Context) (net.Conn, error) {
	o := s.options
	o.DialTimeout = 5 * time.Second
	conn, err := redis.NewDialer(&o)(ctx, o.Network, o.Addr)
	if err != nil {
		return nil, err
	}
	if err := s.greet(conn); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (s Server) greet(conn net.Conn) error {
	var commands [][]string
	switch o := &s.options; {
	case o.Username != "":
		commands = append(commands, []string{"AUTH", o.Username, o.Password})
	case o.Password != "":
		commands = append(commands, []string{"AUTH", o.Password})
	}
	if s.options.DB != 0 {
		commands = append(commands, []string{"SELECT", strconv.Itoa(s.options.DB)})
	}
	for _, command := range commands {
		if err := expectOK(conn, command); err != nil {
			return err
		}
	}
	return conn.SetDeadline(time.Time{})
}

func expectOK(conn net.Conn, command []string) error {
	if err := conn.SetDeadline(time.Now().Add(replyTimeout)); err != nil {
		return err
	}
	if _, err := conn.Write(AppendCommand(nil, command...)); err != nil {
		return err
	}
	reply, _, err := bufio.NewReader(conn).ReadLine()
	if err == nil && string(reply) != "+OK" {
		return fmt.Errorf("%s was refused: %.200s", command[0], reply)
	}
	return err
}

// AppendCommand appends a command as a client sends it.
func AppendCommand(dst []byte, args ...string) []byte {
	dst = redcon.AppendArray(dst, len(args))
	for _, arg := range args {
		dst = redcon.AppendBulkString(dst, arg)
	}
	return dst
}
