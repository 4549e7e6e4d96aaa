package commands

import (
	"errors"
	"fmt"
	"strings"

	"winnow/internal/resp"
	"winnow/internal/slab"
)

// A replyError is sent to the client word for word. Any other error is sent after "ERR ".
type replyError string

func (e replyError) Error() string { return string(e) }

const (
	// errArity is sent with the name of the command that is running.
	errArity     replyError = "ERR wrong number of arguments"
	errWrongType replyError = "WRONGTYPE Operation against a key holding the wrong kind of value"
	errSyntax    replyError = "ERR syntax error"
	errInteger   replyError = "ERR value is not an integer or out of range"
	errNotFound  replyError = "ERR not found"
	errExists    replyError = "ERR item exists"
	errNoAuth    replyError = "NOAUTH Authentication required."
	errLoading   replyError = "LOADING Redis is loading the dataset in memory"
	errNoMulti   replyError = "ERR Command not allowed inside a transaction"
)

func errorText(err error, cmd *command) string {
	if text, ok := errors.AsType[replyError](err); ok {
		if text == errArity {
			return fmt.Sprintf("%s for '%s' command", errArity, cmd.name)
		}
		return string(text)
	}
	if _, ok := errors.AsType[resp.ProtocolError](err); ok {
		return err.Error()
	}
	if errors.Is(err, slab.ErrNoMemory) {
		return "OOM command not allowed: " + err.Error()
	}
	return "ERR " + err.Error()
}

func errMisconf(cause error) error {
	return replyError("MISCONF Errors writing to the log, so writes are refused until the disk works again: " + cause.Error())
}

// maxQuoted is how much of a client's text an error repeats.
const maxQuoted = 128

func clip(arg []byte) []byte { return arg[:min(len(arg), maxQuoted)] }

func errUnknownCommand(args [][]byte) error {
	text := fmt.Sprintf("ERR unknown command '%s'", clip(args[0]))
	if len(args) == 1 {
		return replyError(text)
	}
	var quoted []byte
	for _, arg := range args[1:] {
		if len(quoted) >= maxQuoted {
			break
		}
		quoted = fmt.Appendf(quoted, "'%s' ", arg[:min(len(arg), maxQuoted-len(quoted))])
	}
	return replyError(text + ", with args beginning with: " + string(quoted))
}

func errUnknownSubcommand(parent *command, name []byte) error {
	return fmt.Errorf("unknown subcommand '%s'. Try %s HELP.", clip(name), strings.ToUpper(parent.name))
}
