package config

import (
	"os"
	"path/filepath"
)

// imageVariable is set by the container image, to /. The image's defaults cannot be
// variables like WINNOW_BIND, since Redis's lines beat those defaults but not the user's variables.
const imageVariable = "WINNOW_IMAGE_ROOT"

// everyInterface is the bind of Redis and of the image.
const everyInterface = "* -::*"

// An Image is the container image that winnow runs in, if it does.
type Image struct{ root string }

// CurrentImage returns the image of this process.
func CurrentImage() Image { return Image{os.Getenv(imageVariable)} }

// Exists reports whether winnow runs in its image.
func (i Image) Exists() bool { return i.root != "" }

// AddressFile is where the server tells the image's health check, which cannot see its command
// line, where it listens. Containers can write that directory even if their root is read-only.
func (i Image) AddressFile() string { return filepath.Join(i.root, "dev/shm/winnow.address") }

func (i Image) stackFile() string { return filepath.Join(i.root, "redis-stack.conf") }

// fallback returns the image's default for a setting. It beats the file of
// settings, unless the setting's variable is there and empty.
func (i Image) fallback(name string) (text string, ok bool) {
	if _, isSet := os.LookupEnv(variableName(name)); isSet || !i.Exists() {
		return "", false
	}
	// Sibling containers connect without a password, as they do to Redis's images.
	text, ok = map[string]string{"bind": everyInterface, "protected-mode": "no", "dir": filepath.Join(i.root, "data")}[name]
	return text, ok
}
