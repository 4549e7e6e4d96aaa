package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/kballard/go-shellquote"
	"github.com/spf13/pflag"

	"winnow/internal/config"
)

// This file has what the server tells whatever started it: a container engine, systemd or a person.

// publishAddress tells the image's health check where the server will listen. If it cannot, the check goes by the settings that it sees.
func publishAddress(settings map[string]string) {
	image := config.CurrentImage()
	if !image.Exists() {
		return
	}
	if url, err := config.LocalURL(settings); err == nil {
		_ = os.WriteFile(image.AddressFile(), []byte(url), 0o644)
	}
}

// publishedAddress returns the URL that publishAddress wrote. It returns ""
// if the settings that this process sees lead there too, since those also have the password.
func publishedAddress() string {
	image := config.CurrentImage()
	if !image.Exists() {
		return ""
	}
	contents, _ := os.ReadFile(image.AddressFile())
	published := string(contents)
	settings, err := config.Gather(new(pflag.FlagSet))
	if err != nil || strings.HasPrefix(published, tlsScheme) {
		return published
	}
	if seen, _ := config.LocalURL(settings); seen == published {
		return ""
	}
	return published
}

const tlsScheme = "rediss://"

// accepts checks a TLS port as far as one can without the certificates: that it takes a connection.
func accepts(ctx context.Context, address string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	return conn.Close()
}

// notifyReady answers a systemd unit of Type=notify, as Redis's packages have, which would otherwise time out and stop the server.
func notifyReady() {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return // systemd reports that it heard nothing.
	}
	defer conn.Close()
	_, _ = conn.Write([]byte("READY=1"))
}

// withRemedy adds to the error of a start the way to mend it, if the cause is that the server may not use its directory.
func withRemedy(err error, dir string) error {
	dir, absErr := filepath.Abs(dir)
	if absErr != nil || !isAbout(err, dir) {
		return err
	}
	if errors.Is(err, syscall.EROFS) {
		return fmt.Errorf("%w. Mount a volume at %s that is not read-only", err, dir)
	}
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	owner := fmt.Sprint(os.Getuid(), ":", os.Getgid())
	mend := shellquote.Join("chown", "-R", owner, dir)
	_, statErr := os.Stat(dir)
	switch inImage, missing := config.CurrentImage().Exists(), errors.Is(statErr, fs.ErrNotExist); {
	case inImage && missing:
		return fmt.Errorf("%w. Mount a volume at %s, or set dir to /data", err, dir)
	case inImage:
		mend = fmt.Sprintf("docker compose run --rm --user 0 SERVICE %s (in Kubernetes, set the pod's fsGroup to %d)", mend, os.Getgid())
	case missing:
		mend = shellquote.Join("sudo", "install", "-d", "-o", fmt.Sprint(os.Getuid()), "-g", fmt.Sprint(os.Getgid()), dir)
	default:
		mend = "sudo " + mend
	}
	return fmt.Errorf("%w. winnow runs as user %d; give it the directory with: %s", err, os.Getuid(), mend)
}

// isAbout reports whether err came from opening dir, or a file in it.
func isAbout(err error, dir string) bool {
	if strings.HasPrefix(err.Error(), "dir: ") {
		return true
	}
	failed, ok := errors.AsType[*fs.PathError](err)
	if !ok {
		return false
	}
	path, absErr := filepath.Abs(failed.Path)
	return absErr == nil && strings.HasPrefix(path+"/", dir+"/")
}
