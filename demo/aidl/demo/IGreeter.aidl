// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause
package demo;

import demo.ICallback;

interface IGreeter {
    String greet(String name);
    void callBack(ICallback callback, String route);
    String hostName();
    // Reads the input to its end, and returns a pipe with the same in capitals.
    ParcelFileDescriptor shout(in ParcelFileDescriptor input);
}
