package oneline

import (
	"fmt"
	"io"
)

// Print writes one line, escaped, for a message that holds a server's or a user's text.
func Print(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, Escape(fmt.Sprintf(format, args...)))
}
