package progress

import (
	"io"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func openTerminal(t *testing.T) (screen, terminal *os.File) {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	if err != nil {
		t.Skip("no pseudo-terminals here:", err)
	}
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0)
	}
	if err == nil {
		terminal, err = os.OpenFile("/dev/pts/"+strconv.Itoa(number), os.O_WRONLY|unix.O_NOCTTY, 0)
	}
	if err != nil {
		t.Fatal(err)
	}
	return screen, terminal
}

func drawHalf(t *testing.T, from, to *os.File) string {
	t.Helper()
	defer from.Close()
	bar := Bytes(to, "key\x1b[2J", 2000)
	bar.Add(1000)
	bar.Close()
	to.Close()
	drawn, _ := io.ReadAll(from) // a terminal ends with an error
	return string(drawn)
}

func TestBarIsDrawnOnATerminalAndWiped(t *testing.T) {
	screen, terminal := openTerminal(t)
	drawn := drawHalf(t, screen, terminal)
	if !strings.Contains(drawn, `key\x1b[2J`) || !strings.Contains(drawn, "50%") || !strings.HasSuffix(drawn, " \r") {
		t.Errorf("drew %q", drawn)
	}
}

func TestNothingIsDrawnOnAPipe(t *testing.T) {
	from, to, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	if drawn := drawHalf(t, from, to); drawn != "" {
		t.Errorf("drew %q", drawn)
	}
}
