// Package rediscli is a small redis-cli, for the health checks and scripts that expect one in a container.
//
// What it prints and how it exits are as with Redis's, since that is what those depend on:
// an error reply exits with 0 unless -e is given, and a refused login does not stop the command.
package rediscli

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/resp"
	"winnow/internal/version"
)

// Name is the name under which winnow is this program.
const Name = "redis-cli"

const (
	passwordVariable = "REDISCLI_AUTH"
	maxRedirects     = 16
	maxLine          = 1 << 20 // of input, or of a status or error
)

// Run runs the program, and returns its exit status.
func Run(args []string, in, out *os.File, remarks io.Writer) int {
	o, err := parseOptions(args, term.IsTerminal(int(out.Fd())))
	if err == nil {
		s := session{options: o, out: out, remarks: remarks}
		err = s.run(in)
	}
	if err != nil {
		fmt.Fprintln(remarks, err)
		return 1
	}
	return 0
}

type session struct {
	*options
	out, remarks io.Writer

	conn    net.Conn
	replies *bufio.Reader
}

func (s *session) run(in *os.File) error {
	switch {
	case s.help:
		return s.print(helpHeading + strings.TrimSuffix(new(options).flagSet().FlagUsages(), "\n"))
	case s.version:
		return s.print(Name + " of winnow " + version.String())
	}
	if err := s.connect(); err != nil {
		return err
	}
	defer func() { _ = s.conn.Close() }()
	if len(s.command) == 0 {
		return s.runLines(in)
	}
	if s.lastFromInput {
		last, err := io.ReadAll(in)
		if err != nil {
			return err
		}
		s.command = append(s.command, string(last))
	}
	for n := 0; n != s.repeat; n++ {
		if n > 0 {
			time.Sleep(s.interval)
		}
		if err := s.runCommand(s.command); err != nil {
			return err
		}
	}
	return nil
}

// runLines runs each line of the input, with a prompt if a person types them.
func (s *session) runLines(in *os.File) error {
	lines := bufio.NewScanner(in)
	lines.Buffer(nil, maxLine)
	for s.prompt(in); lines.Scan(); s.prompt(in) {
		var err error
		switch words, ok := resp.SplitWords(lines.Text()); {
		case !ok:
			err = s.print("Invalid argument(s)")
		case len(words) == 0:
		case isCommand(words, "quit", "exit"):
			return nil
		default:
			err = s.runCommand(words)
		}
		if err != nil {
			return err
		}
	}
	return lines.Err()
}

func (s *session) prompt(in *os.File) {
	if term.IsTerminal(int(in.Fd())) {
		_, address := s.address()
		fmt.Fprint(s.remarks, address, "> ")
	}
}

func (s *session) connect() error {
	network, address := s.address()
	dialer := &net.Dialer{Timeout: s.timeout}
	var err error
	if s.tls {
		var config *tls.Config
		if config, err = s.tlsConfig(); err != nil {
			return err
		}
		s.conn, err = (&tls.Dialer{NetDialer: dialer, Config: config}).Dial(network, address)
	} else {
		s.conn, err = dialer.Dial(network, address)
	}
	if err != nil {
		return fmt.Errorf("Could not connect to Redis at %s: %w", address, err)
	}
	s.replies = bufio.NewReaderSize(s.conn, maxLine)
	return s.logIn()
}

func (s *session) logIn() error {
	if s.hasPassword {
		auth := []string{"AUTH", s.password}
		if s.user != "" {
			auth = []string{"AUTH", s.user, s.password}
		}
		if err := s.prepare("AUTH", auth...); err != nil {
			return err
		}
	}
	if s.database == 0 {
		return nil
	}
	number := strconv.Itoa(s.database)
	return s.prepare("SELECT "+number, "SELECT", number)
}

// prepare sends a command whose refusal is only remarked on.
func (s *session) prepare(what string, command ...string) error {
	r, err := s.call(command...)
	if r.isError() {
		fmt.Fprintf(s.remarks, "%s failed: %s\n", what, r.text)
	}
	return err
}

func (s *session) call(command ...string) (reply, error) {
	if _, err := s.conn.Write(remote.AppendCommand(nil, command...)); err != nil {
		return reply{}, fmt.Errorf("Error: %w", err)
	}
	return s.read()
}

var errClosed = errors.New("Error: Server closed the connection")

func (s *session) read() (reply, error) {
	r, err := readReply(s.replies, 0)
	switch {
	case errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET):
		return r, errClosed
	case err != nil:
		return r, fmt.Errorf("Error: %w", err)
	}
	return r, nil
}

func isCommand(command []string, names ...string) bool {
	return slices.Contains(names, strings.ToLower(command[0]))
}

func (s *session) runCommand(command []string) error {
	r, err := s.callOwner(command)
	if errors.Is(err, errClosed) && isCommand(command, "shutdown") {
		return nil
	}
	for err == nil {
		if r.isError() && s.failOnError {
			return errors.New(r.text)
		}
		if err := s.show(command, r); err != nil {
			return err
		}
		if r.isError() || !isCommand(command, "monitor", "subscribe", "psubscribe") {
			return nil
		}
		r, err = s.read() // These go on answering.
	}
	return err
}

// callOwner sends a command, and with -c goes where a cluster says that its key is.
func (s *session) callOwner(command []string) (reply, error) {
	r, err := s.call(command...)
	for range maxRedirects {
		words := strings.Fields(r.text)
		if !s.followRedirects || !r.isError() || len(words) != 3 || words[0] != "MOVED" && words[0] != "ASK" {
			break
		}
		if err := s.moveTo(words[2], words[0] == "ASK"); err != nil {
			return reply{}, err
		}
		r, err = s.call(command...)
	}
	return r, err
}

// moveTo connects to a cluster's host:port, which has no brackets, and no host if that stays the same.
func (s *session) moveTo(address string, asking bool) error {
	colon := strings.LastIndexByte(address, ':')
	if colon > 0 {
		s.host = strings.Trim(address[:colon], "[]")
	}
	s.port = address[colon+1:]
	s.socket = ""
	old := s.conn
	defer old.Close()
	if err := s.connect(); err != nil {
		s.conn = old
		return err
	}
	if asking {
		return s.prepare("ASKING", "ASKING")
	}
	return nil
}

// reports are the commands whose replies are lines of text, which are printed as they are.
var reports = []string{"info", "client list", "client info", "cluster info", "cluster nodes"}

func (s *session) show(command []string, r reply) error {
	twoWords := strings.ToLower(strings.Join(command[:min(2, len(command))], " "))
	switch {
	case r.kind == '$' && (isCommand(command, reports...) || slices.Contains(reports, twoWords)):
		_, err := io.WriteString(s.out, r.text)
		return err
	case s.raw:
		return s.print(r.raw())
	}
	return s.print(strings.Join(r.typed(), "\n"))
}

func (s *session) print(line string) error {
	_, err := fmt.Fprintln(s.out, line)
	return err
}
