// Package version names the build.
package version

import (
	"runtime/debug"
	"strings"
)

// release is set by -ldflags "-X winnow/internal/version.release=1.2.3".
var release string

// String returns the release, else the version that Go worked out from the
// checkout, else "devel". It holds no space.
func String() string {
	info, _ := debug.ReadBuildInfo()
	return describe(release, info)
}

func describe(release string, info *debug.BuildInfo) string {
	if release == "" && info != nil {
		release = moduleVersion(info)
	}
	if release == "" || release == "(devel)" {
		return "devel"
	}
	return strings.TrimPrefix(release, "v")
}

// moduleVersion looks among the dependencies too: the server may run inside another program.
func moduleVersion(info *debug.BuildInfo) string {
	for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if m.Path == "winnow" {
			return m.Version
		}
	}
	return ""
}
